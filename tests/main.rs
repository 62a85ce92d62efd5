//! Whole-system tests: one module for each feature.

mod support;

mod bfd;
mod commands;
mod containerlab;
mod demo;
mod end_to_end;
mod faults;
mod firewall;
mod guide;
mod install;
mod jumbo;
mod kernel_routes;
mod laboratory;
mod lifecycle;
mod lockdown;
mod neighbor_entries;
mod peer_drivers;
mod ports;
mod promises;
mod rip;
mod route_maps;
mod same_as_linux;
mod sflow;
mod snapshots;
mod stacks;
mod vm;
mod workers;
mod zero_copy;
