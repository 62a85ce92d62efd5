//! The kernel's settings under /proc/sys/net. ripwire obeys them and never changes one.

use crate::Family;

/// A setting by its path below /proc/sys/net, or `None` where the kernel lacks it.
pub fn read(path: &str) -> Option<i64> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}"))
        .ok()?
        .trim()
        .parse()
        .ok()
}

/// Whether Linux forwards the packets of this family that arrive on an interface.
pub fn forwards(family: Family, interface: &str) -> bool {
    match family {
        Family::V4 => is_on(family, interface, "forwarding"),
        Family::V6 => {
            is_on(family, "all", "forwarding") || is_on(family, interface, "force_forwarding")
        }
    }
}

/// A setting of one interface, or of `all`.
pub fn of_interface(family: Family, interface: &str, name: &str) -> Option<i64> {
    read(&format!("{}/conf/{interface}/{name}", family.name()))
}

pub fn is_on(family: Family, interface: &str, name: &str) -> bool {
    of_interface(family, interface, name).is_some_and(|value| value != 0)
}

/// Whether Linux passes over the routes by this interface while its link is down.
pub fn ignores_linkdown(family: Family, interface: &str) -> bool {
    let is_on = |interface| is_on(family, interface, "ignore_routes_with_linkdown");
    // IPv6 copies `all` to each interface when it is written, and reads only the copy.
    is_on(interface) || family == Family::V4 && is_on("all")
}
