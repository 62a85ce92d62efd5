//! What the fuzzer runs. Each target takes any bytes, panics only on a fault of ripwire's, and
//! returns whether the bytes were accepted. The plain tests run the same functions.

#![forbid(unsafe_code)]

pub mod bfd;
pub mod configuration;
pub mod conntrack;
pub mod forwarding;
pub mod netlink;
pub mod rip;
pub mod rule_set;
pub mod saved_state;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted, for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),*) => {
        pub const TARGETS: &[Target] = &[$(Target { name: stringify!($name), run: $name::run, seeds: $name::seeds }),*];
    };
}
targets!(
    bfd,
    configuration,
    conntrack,
    forwarding,
    netlink,
    rip,
    rule_set,
    saved_state
);

/// Cuts bytes into steps: a byte that picks what happens, a length, and that many bytes.
fn steps(mut data: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[choice, length], rest) = data.split_first_chunk()?;
        let bytes;
        (bytes, data) = rest.split_at(rest.len().min(length.into()));
        Some((choice, bytes))
    })
}

fn step(choice: u8, bytes: &[u8]) -> Vec<u8> {
    [&[choice, bytes.len() as u8], bytes].concat()
}
