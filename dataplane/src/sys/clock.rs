//! Time as the XDP program reads it.

pub fn monotonic_ns() -> u64 {
    linux::clock::uptime().as_nanos() as u64
}
