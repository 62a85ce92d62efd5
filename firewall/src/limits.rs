//! Past these limits, packets are left to Linux.

/// Tables, chains and sets, in all.
pub const OBJECTS: usize = 100_000;
pub const RULES: usize = 100_000;
/// Of all rules, as netlink gives them.
pub const RULE_BYTES: usize = 64 << 20;
/// In the sets that forwarded packets can reach. An interval may take two.
pub const ELEMENTS: usize = 500_000;
/// Rules and elements that one judgement looks at.
pub const STEPS: usize = 2_000_000;
/// Linux's own limit on nested jumps.
pub const DEPTH: usize = 16;
