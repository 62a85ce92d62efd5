//! Traffic control: shaping, filters, and BPF programs on the tcx hooks.

use std::io;

use forward::Reason;
use linux::netlink::route::RouteNetlinkMessage::{GetQueueDiscipline, GetTrafficFilter};
use linux::netlink::route::tc::{TcHandle, TcHeader, TcMessage};
use linux::netlink::{Message, Socket};
use linux::tcx::{self, Hook};

use super::{Device, Finding, Scope};

const INGRESS_FILTERS: TcHandle = TcHandle {
    minor: TcHandle::MIN_INGRESS,
    ..TcHandle::CLSACT
};
const EGRESS_FILTERS: TcHandle = TcHandle {
    minor: TcHandle::MIN_EGRESS,
    ..TcHandle::CLSACT
};
/// These only queue what the card cannot take yet.
const PLAIN_QUEUES: [&str; 6] = ["noqueue", "mq", "pfifo_fast", "pfifo", "bfifo", "fq_codel"];

struct Qdisc {
    ifindex: u32,
    handle: TcHandle,
    kind: String,
}

impl Qdisc {
    /// Gives `None` for the kernel's defaults, which have no handle.
    fn parse(message: Message<'_>) -> Option<Self> {
        let header = TcHeader::parse(message.payload).ok()?;
        Some(Self {
            ifindex: header.index.cast_unsigned(),
            handle: Some(header.handle).filter(|&handle| handle != TcHandle::UNSPEC)?,
            kind: message.after(&header).get(libc::TCA_KIND)?.text(),
        })
    }
}

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut socket = Socket::route()?;
    let mut findings = Vec::new();
    let request = GetQueueDiscipline(TcMessage::default());
    for Qdisc {
        ifindex,
        handle,
        kind,
    } in socket.dump(&request, Qdisc::parse)?
    {
        let filter_lists: &[_] = match kind.as_str() {
            "ingress" => &[(INGRESS_FILTERS, Hook::Ingress)],
            "clsact" => &[
                (INGRESS_FILTERS, Hook::Ingress),
                (EGRESS_FILTERS, Hook::Egress),
            ],
            plain if PLAIN_QUEUES.contains(&plain) => &[(handle, Hook::Egress)],
            _ => {
                let cause = format!("a {kind} qdisc shapes what leaves");
                findings.push(finding(
                    ifindex,
                    Hook::Egress,
                    cause,
                    "remove it with `tc qdisc del`",
                ));
                continue;
            }
        };
        for &(parent, hook) in filter_lists {
            let mut list = TcMessage::with_index(ifindex.cast_signed());
            list.header.parent = parent;
            if !socket
                .dump(&GetTrafficFilter(list), |_| Some(()))?
                .is_empty()
            {
                let cause = format!("tc filters act on {}", traffic(hook));
                findings.push(finding(
                    ifindex,
                    hook,
                    cause,
                    "remove them with `tc filter del`",
                ));
            }
        }
    }
    Ok(findings)
}

/// The kernel sends no word of these.
pub fn scan_programs(links: &[u32]) -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for &ifindex in links {
        for hook in [Hook::Ingress, Hook::Egress] {
            if tcx::program_count(ifindex, hook)? > 0 {
                let cause = format!("a tcx program acts on {}", traffic(hook));
                findings.push(finding(
                    ifindex,
                    hook,
                    cause,
                    "detach it; `bpftool net` lists it",
                ));
            }
        }
    }
    Ok(findings)
}

fn traffic(hook: Hook) -> &'static str {
    match hook {
        Hook::Ingress => "what arrives",
        Hook::Egress => "what leaves",
    }
}

fn finding(ifindex: u32, hook: Hook, cause: String, remedy: &str) -> Finding {
    let scope = match hook {
        Hook::Ingress => Scope::Arriving(Device::Index(ifindex)),
        Hook::Egress => Scope::Leaving(Device::Index(ifindex)),
    };
    Finding {
        reason: Reason::TrafficControl,
        family: None,
        scope,
        cause,
        remedy: remedy.to_owned(),
    }
}
