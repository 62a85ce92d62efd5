//! Whole-system tests: one module for each feature.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

mod laboratory;
mod peer_drivers;
