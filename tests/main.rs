//! Whole-system tests: one module for each feature.
