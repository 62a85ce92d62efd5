//! Devices on top of a port that take frames sent to the port's own MAC address, or that the fast path would
//! take for another interface's.
//!
//! Such a device usually lives in a container, and the port shows no sign of it. So the namespaces
//! that this one knows by number are searched too, which includes all that it has moved a link to.

use std::io;

use forward::Reason;
use linux::netlink::route::RouteNetlinkMessage::{GetLink, GetNsId};
use linux::netlink::route::link::{LinkAttribute, LinkExtentMask, LinkHeader};
use linux::netlink::route::nsid::{NsidAttribute, NsidHeader, NsidMessage};
use linux::netlink::{Attribute, Error, Link, MacvlanMode, Message, Socket, request};
use rustix::io::Errno;

use super::{Device, Finding, Scope};

struct Upper {
    link: Link,
    lower: u32,
    /// Our number for the lower device's namespace, if that is not its own.
    lower_namespace: Option<i32>,
    /// It picks frames by more than their destination MAC address.
    greedy: bool,
    /// It is a macvlan that its siblings reach without the lower device.
    bridges: bool,
}

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut socket = Socket::route()?;
    let links_of = |namespace: Option<i32>| {
        let brief = LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]);
        let namespace = namespace.map(LinkAttribute::IfNetnsId);
        GetLink(request::link(0, namespace.into_iter().chain([brief])))
    };
    let mut uppers = socket.dump(&links_of(None), Upper::parse)?;
    uppers.retain(|upper| upper.lower_namespace.is_none());
    let mut abroad = Vec::new();
    for id in socket.dump(&GetNsId(NsidMessage::default()), namespace_id)? {
        match socket.dump(&links_of(Some(id)), Upper::parse) {
            // It has gone meanwhile, or is not ours to read.
            Err(error) if matches!(error.errno(), Errno::INVAL | Errno::ACCESS) => {}
            found => abroad.extend(found?),
        }
    }
    if !abroad.is_empty() {
        // Naming this namespace in a dump has given it a number.
        let thread = rustix::thread::gettid().as_raw_pid().cast_unsigned();
        let mut own = NsidMessage::default();
        own.attributes.push(NsidAttribute::Pid(thread));
        let own = socket.get(&GetNsId(own), namespace_id)?;
        uppers.extend(
            abroad
                .into_iter()
                .filter(|upper| upper.lower_namespace == own),
        );
    }
    let mut findings = Vec::new();
    for upper in &uppers {
        let is_abroad = upper.lower_namespace.is_some();
        let takes_frames = match upper.link.vlan {
            // The mirror has the VLANs of this namespace.
            Some(_) if !is_abroad => false,
            Some(_) => link(&mut socket, upper.lower)?.is_some_and(|it| it.membership.is_some()),
            None if upper.greedy => true,
            None => link(&mut socket, upper.lower)?.is_some_and(|it| it.mac == upper.link.mac),
        };
        if takes_frames {
            findings.push(upper.finding());
        }
        let is_hidden_sibling = |other: &Upper| {
            other.bridges && other.lower == upper.lower && other.lower_namespace.is_some()
        };
        if upper.bridges && !is_abroad && uppers.iter().any(is_hidden_sibling) {
            findings.push(upper.finding_of_siblings());
        }
    }
    Ok(findings)
}

impl Upper {
    fn parse(message: Message<'_>) -> Option<Self> {
        let attributes = message.after(&LinkHeader::default());
        let info = attributes.get(libc::IFLA_LINKINFO)?.nested();
        let (greedy, mode) = match info.get(libc::IFLA_INFO_KIND)?.text().as_str() {
            "ipvlan" | "ipvtap" | "macsec" => (true, None),
            "macvlan" | "macvtap" => {
                let mode = MacvlanMode::parse(&info.get(libc::IFLA_INFO_DATA)?.nested())?;
                (mode == MacvlanMode::Greedy, Some(mode))
            }
            "vlan" => (false, None),
            _ => return None,
        };
        Some(Self {
            link: Link::parse(message)?,
            lower: attributes.get(libc::IFLA_LINK)?.u32()?,
            lower_namespace: attributes
                .get(libc::IFLA_LINK_NETNSID)
                .and_then(Attribute::u32)
                .map(u32::cast_signed),
            greedy,
            bridges: mode == Some(MacvlanMode::Bridge),
        })
    }

    fn finding_of_siblings(&self) -> Finding {
        Finding {
            reason: Reason::KernelSetting,
            family: None,
            scope: Scope::Leaving(Device::Index(self.link.index)),
            cause: "it reaches macvlans of another namespace without its lower device".to_owned(),
            remedy: "make it a macvlan in private mode, unless it must reach them".to_owned(),
        }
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
            remedy: match self.link.vlan {
                Some(_) => format!("put {name} on the bridge or bond, and not on its member"),
                None => format!("move {name} to another port, or make it a macvlan in bridge mode"),
            },
        }
    }
}

fn namespace_id(message: Message<'_>) -> Option<i32> {
    let mut attributes = message.after(&NsidHeader::default()).decode();
    attributes.find_map(|attribute| match attribute? {
        NsidAttribute::Id(id) => Some(id),
        _ => None,
    })
}

fn link(socket: &mut Socket, ifindex: u32) -> Result<Option<Link>, Error> {
    let request = GetLink(request::link(ifindex, []));
    socket.get(&request, Link::parse)
}
