//! What `ripwire trace` asks for, and what it is told.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bytemuck::Zeroable;
use forward::trace::{Filter, Range, Record, SNAP_LENGTH};
use forward::{Ip, Ipv4, Ipv6, Reason, WideAddress};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Engine;
use crate::sys::monotonic_ns;

/// Which frames to tell of. A frame must meet every part that is given.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TraceFilter {
    /// Of the ingress port.
    pub ifindex: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    /// Source or destination.
    pub either: Option<IpNet>,
    /// Names of [`Reason`]s, or none for all.
    pub reasons: Vec<String>,
}

impl TraceFilter {
    pub(crate) fn compile(&self) -> Result<Filter, String> {
        let bit = |name: &String| {
            Reason::from_name(name)
                .map(|reason| 1 << reason as u8)
                .ok_or_else(|| format!("there is no reason {name:?}"))
        };
        let reasons = self
            .reasons
            .iter()
            .try_fold(0, |bits: u64, name| bit(name).map(|bit: u64| bits | bit))?;
        let prefixes = [self.source, self.destination, self.either];
        let mut ethertypes = prefixes.iter().flatten().map(|prefix| {
            if prefix.addr().is_ipv4() {
                Ipv4::ETHERTYPE
            } else {
                Ipv6::ETHERTYPE
            }
        });
        let ethertype = ethertypes.next().unwrap_or(0);
        if ethertypes.any(|other| other != ethertype) {
            return Err("the filter mixes IPv4 and IPv6, so no packet can match it".to_owned());
        }
        let range = |prefix: IpNet| Range {
            address: prefix.network().into(),
            mask: prefix.netmask().into(),
        };
        let [source, destination, either] =
            prefixes.map(|prefix| prefix.map_or(Range::zeroed(), range));
        let reasons = if reasons == 0 { u64::MAX } else { reasons };
        Ok(Filter {
            reasons,
            ifindex: self.ifindex.unwrap_or(0),
            ethertype: ethertype.into(),
            source,
            destination,
            either,
        })
    }
}

/// What the fast path decided for one frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TraceEvent {
    pub time: SystemTime,
    /// `Xdp` or `Afxdp`.
    pub engine: Engine,
    pub ingress_ifindex: u32,
    pub queue: u32,
    /// The name of a [`Reason`].
    pub reason: String,
    /// These three only when the frame was forwarded.
    pub egress_ifindex: Option<u32>,
    pub next_hop: Option<IpAddr>,
    pub next_hop_mac: Option<[u8; 6]>,
    /// Of the whole frame.
    pub length: u32,
    /// The frame as it arrived, cut to 256 bytes.
    pub frame: Vec<u8>,
}

impl From<Record> for TraceEvent {
    fn from(Record { verdict, head }: Record) -> Self {
        let forwarded = verdict.egress_ifindex != 0;
        Self {
            time: SystemTime::now()
                - Duration::from_nanos(monotonic_ns().saturating_sub(verdict.time_ns)),
            engine: if verdict.by_worker == 0 {
                Engine::Xdp
            } else {
                Engine::Afxdp
            },
            ingress_ifindex: verdict.ingress_ifindex,
            queue: verdict.queue,
            reason: Reason::from_stored(verdict.reason).name().to_owned(),
            egress_ifindex: forwarded.then_some(verdict.egress_ifindex),
            next_hop: forwarded.then(|| WideAddress::into(verdict.next_hop)),
            next_hop_mac: forwarded.then_some(verdict.next_hop_mac),
            length: verdict.length,
            frame: head[..SNAP_LENGTH.min(verdict.length as usize)].to_vec(),
        }
    }
}
