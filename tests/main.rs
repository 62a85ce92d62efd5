//! Whole-system tests: one module for each feature.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

mod commands;
mod laboratory;
mod peer_drivers;
