//! The addresses around the two routers, by port.

use std::net::IpAddr;

use lab::{Family, Mac};
pub use linux::netlink::mac_text;

pub const PORTS: usize = 4;
/// The hosts of each network whose MAC addresses the routers know.
pub const KNOWN_HOSTS: std::ops::Range<u8> = 2..60;

pub fn port_mac(port: usize) -> Mac {
    [2, 0, 0, 0, port as u8, 1]
}

pub fn host_mac(port: usize, host: u8) -> Mac {
    [2, 0, 0, 0, port as u8, host]
}

pub fn host(family: Family, port: usize, host: u8) -> IpAddr {
    family.address(port as u8 + 1, host)
}

/// The prefix whose hosts send through the gateway on a port.
pub fn behind(family: Family, port: usize) -> String {
    match family {
        Family::V4 => format!("10.20{port}.0.0/16"),
        Family::V6 => format!("fd88:{port}::/32"),
    }
}
