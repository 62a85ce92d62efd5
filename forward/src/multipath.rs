//! Routes with several paths.
//!
//! Linux forwards some packets of any flow, and the ICMP errors about it, so the fast path must choose as Linux does.
//! Linux's hash has a secret key, so the XDP program asks it. It can ask only about addresses, protocol, ports and
//! flow label. Where Linux would go by anything else, Linux gets the packet. A worker cannot ask, so
//! the program writes the answer behind the frame that it gives to one.

use fib::Memory;

use crate::layout::{Hashing, Hop, Policy, Snapshot};
use crate::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use crate::{Choice, Frame, Ip, Ipv4, Member, Question, Reason, Tables, Transit, WideAddress};

const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

/// What Linux is asked about a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source: WideAddress,
    pub destination: WideAddress,
    pub protocol: u8,
    pub ports: [u16; 2],
    pub label: u32,
    /// Of the IP packet.
    pub length: u16,
}

impl Question {
    #[inline(always)]
    pub fn about<V: Ip>(transit: &Transit<V>) -> Self {
        Self {
            is_ipv4: V::ETHERTYPE == Ipv4::ETHERTYPE,
            offset: transit.arrival.offset.into(),
            ingress_ifindex: transit.arrival.ifindex,
            hashing: transit.arrival.policy.hashing,
            has_rules: transit.arrival.policy.flags & Policy::HAS_RULES != 0,
        }
    }

    /// `None` where Linux would hash the packet itself otherwise than the flow.
    #[inline(always)]
    pub fn flow<V: Ip>(self, frame: &impl Frame) -> Option<Flow> {
        let fields = V::check(frame, self.offset).ok()?;
        let payload = self.offset + V::HEADER_LENGTH;
        let (protocol, label) = V::protocol_and_label(frame, self.offset)?;
        let has_ports = matches!(fields.protocol, Some(TCP | UDP | SCTP))
            && fields.length as usize >= V::HEADER_LENGTH + 4;
        let is_alike = match self.hashing {
            // An error goes by the packet that it quotes. ICMPv6 is hashed at an earlier stage, where the label may be
            // in another byte order.
            Hashing::ADDRESSES if self.is_ipv4 => {
                protocol != ICMP || matches!(frame.read(payload)?, ECHO_REPLY | ECHO_REQUEST)
            }
            Hashing::ADDRESSES => protocol != ICMPV6,
            Hashing::PORTS => has_ports,
            // These carry no packet that Linux looks into. Here too it turns the label's bytes round.
            Hashing::INNER_ADDRESSES => has_ports && label == 0,
            _ => false,
        };
        let ports: [u16; 2] = if has_ports {
            frame.read(payload)?
        } else {
            [0; 2]
        };
        is_alike.then_some(Flow {
            source: V::widen(fields.source),
            destination: V::widen(fields.destination),
            protocol,
            ports: [u16::from_be(ports[0]), u16::from_be(ports[1])],
            label,
            length: fields.length as u16,
        })
    }
}

/// The member of `group` that Linux would choose. A group lacks the paths that only Linux can take.
#[inline(always)]
pub(crate) fn choose<V: Ip, M: Memory + ?Sized>(
    frame: &impl Frame,
    transit: &Transit<V>,
    group: Hop,
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<Hop, Reason> {
    let choice = frame.choice_of_linux(Question::about(transit));
    chosen_member(choice, transit, group, snapshot, tables)
}

#[inline(always)]
pub(crate) fn chosen_member<V: Ip, M: Memory + ?Sized>(
    choice: Choice,
    transit: &Transit<V>,
    group: Hop,
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<Hop, Reason> {
    if choice == Choice::UNKNOWN {
        return Err(Reason::Multipath);
    }
    let destination = V::widen(transit.fields.destination);
    let member = tables.find_member(snapshot, group.target, Member::Chosen(choice, destination))?;
    snapshot.hop(member.ok_or(Reason::Multipath)?)
}
