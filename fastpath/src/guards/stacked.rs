//! Devices on top of a port that take frames sent to the port's own MAC address.
//!
//! Such a device usually lives in a container, and the port shows no sign of it. So the namespaces
//! that this one knows by number are searched too, which includes all that it has moved a link to.

use std::io;

use forward::Reason;
use linux::netlink::{Attribute, Error, Link, Message, Raw, Socket};
use rustix::io::Errno;

use super::{Device, Finding, Scope};

/// The sizes of `struct ifinfomsg` and of a padded `struct rtgenmsg`.
const LINK_HEADER_LEN: usize = 16;
const NSID_HEADER_LEN: usize = 4;
const NETNSA_NSID: u16 = 1;
const NETNSA_PID: u16 = 2;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_PASSTHRU: u32 = 8;
const MACVLAN_MODE_SOURCE: u32 = 16;

struct Upper {
    link: Link,
    lower: u32,
    /// Our number for the lower device's namespace, if that is not its own.
    lower_namespace: Option<u32>,
    /// It picks frames by more than their destination MAC address.
    greedy: bool,
}

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut socket = Socket::route()?;
    let request = Raw::new(libc::RTM_GETLINK, &[0; LINK_HEADER_LEN])
        .u32(libc::IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    let mut uppers = socket.dump(&request, Upper::parse)?;
    uppers.retain(|upper| upper.lower_namespace.is_none());
    let namespaces = Raw::new(libc::RTM_GETNSID, &[0; NSID_HEADER_LEN]);
    let mut abroad = Vec::new();
    for id in socket.dump(&namespaces, namespace_id)? {
        let request = request.clone().u32(libc::IFLA_TARGET_NETNSID, id);
        match socket.dump(&request, Upper::parse) {
            // It has gone meanwhile, or is not ours to read.
            Err(error) if matches!(error.errno(), Errno::INVAL | Errno::ACCESS) => {}
            found => abroad.extend(found?),
        }
    }
    if !abroad.is_empty() {
        // Naming this namespace in a dump has given it a number.
        let thread = rustix::thread::gettid().as_raw_pid().cast_unsigned();
        let own = socket.get(&namespaces.u32(NETNSA_PID, thread), namespace_id)?;
        uppers.extend(
            abroad
                .into_iter()
                .filter(|upper| upper.lower_namespace == own),
        );
    }
    let mut findings = Vec::new();
    for upper in uppers {
        if upper.greedy || mac_of(&mut socket, upper.lower)? == Some(upper.link.mac) {
            findings.push(upper.finding());
        }
    }
    Ok(findings)
}

impl Upper {
    fn parse(message: Message<'_>) -> Option<Self> {
        let attributes = message.attributes(LINK_HEADER_LEN);
        let info = attributes.get(libc::IFLA_LINKINFO)?.nested();
        let greedy = match info.get(libc::IFLA_INFO_KIND)?.text().as_str() {
            "ipvlan" | "ipvtap" | "macsec" => true,
            "macvlan" | "macvtap" => {
                let mode = info
                    .get(libc::IFLA_INFO_DATA)?
                    .nested()
                    .get(IFLA_MACVLAN_MODE)?;
                matches!(mode.u32()?, MACVLAN_MODE_PASSTHRU | MACVLAN_MODE_SOURCE)
            }
            _ => return None,
        };
        Some(Self {
            link: Link::parse(message)?,
            lower: attributes.get(libc::IFLA_LINK)?.u32()?,
            lower_namespace: attributes
                .get(libc::IFLA_LINK_NETNSID)
                .and_then(Attribute::u32),
            greedy,
        })
    }

    fn finding(&self) -> Finding {
        let (name, kind) = (
            self.link.name.escape_debug(),
            self.link.kind.as_deref().unwrap_or_default(),
        );
        let place = self.lower_namespace.map_or("", |_| " of another namespace");
        Finding {
            reason: Reason::Enslaved,
            family: None,
            scope: Scope::Arriving(Device::Index(self.lower)),
            cause: format!("the {kind} device {name}{place} takes frames that are sent to it"),
            remedy: format!("move {name} to another port, or make it a macvlan in bridge mode"),
        }
    }
}

fn namespace_id(message: Message<'_>) -> Option<u32> {
    message.attributes(NSID_HEADER_LEN).get(NETNSA_NSID)?.u32()
}

fn mac_of(socket: &mut Socket, ifindex: u32) -> Result<Option<[u8; 6]>, Error> {
    let header = [0, ifindex, 0, 0].map(u32::to_ne_bytes);
    let request = Raw::new(libc::RTM_GETLINK, header.as_flattened());
    socket.get(&request, |reply| Some(Link::parse(reply)?.mac))
}
