//! The TCP or UDP header: the checks of conntrack's `tcp_error` and `udp_error`, but for the checksum.

use super::Tuple;
use crate::protocol::{TCP, UDP};
use crate::{Frame, Ip, Ipv4, Transit};

const UDP_HEADER_LENGTH: usize = 8;
const UDP_LENGTH_OFFSET: usize = 4;
const TCP_HEADER_LENGTH: usize = 20;
/// The data offset, the flags, the window, the checksum and the urgent pointer.
const TCP_FLAGS_WORD_OFFSET: usize = 12;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// A packet that conntrack would look up by its ports, and not call invalid by its header.
pub(crate) struct Segment {
    pub tuple: Tuple,
    /// It has SYN, FIN or RST, and so may change the connection's state.
    pub is_control: bool,
}

impl Segment {
    #[inline(always)]
    pub fn of<V: Ip>(frame: &impl Frame, transit: &Transit<V>) -> Option<Self> {
        let (protocol, offset) = (transit.fields.protocol?, transit.payload_offset());
        let length = transit.fields.length as usize - V::HEADER_LENGTH;
        let (shortest, stated, flags) = match protocol {
            UDP => {
                let [stated, _checksum]: [u16; 2] = frame.read(offset + UDP_LENGTH_OFFSET)?;
                (UDP_HEADER_LENGTH, u16::from_be(stated).into(), ACK)
            }
            TCP => {
                let word = u64::from_be(frame.read(offset + TCP_FLAGS_WORD_OFFSET)?);
                (
                    TCP_HEADER_LENGTH,
                    (word >> 60) as usize * 4,
                    (word >> 48) as u8,
                )
            }
            _ => return None,
        };
        if stated < shortest || stated > length || flags & (FIN | SYN | RST | ACK) == 0 {
            return None;
        }
        Some(Self {
            tuple: Tuple {
                source: V::widen(transit.fields.source),
                destination: V::widen(transit.fields.destination),
                ports: u32::from_be(frame.read(offset)?),
                protocol,
                is_ipv4: V::ETHERTYPE == Ipv4::ETHERTYPE,
            },
            is_control: flags & (FIN | SYN | RST) != 0,
        })
    }
}
