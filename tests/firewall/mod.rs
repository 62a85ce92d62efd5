//! Firewalls and NAT on the fast path.

mod evaluator;
