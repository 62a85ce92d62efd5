//! Frames before and after rewriting, saved as pcapng with their ports and fates.

use std::fs::File;
use std::io::{self, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dataplane::{Seen, TraceEvent};
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::{CommonOption, UnknownOption};
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};

use super::names::Names;

/// The direction, in `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// The code of `epb_packetid`, which the crate has no name for.
const PACKET_ID: u16 = 5;

/// The file's description of a port. Its place in the list is its number in the file.
struct Interface {
    ifindex: u32,
    /// These count the packets that arrived here.
    saved: u64,
    lost: u64,
    lost_since_saved: u64,
}

/// Each packet is one write, so the file can be read however the trace ends.
pub struct Pcapng {
    file: File,
    /// Holds the blocks until they are written.
    blocks: PcapNgWriter<Vec<u8>>,
    snap_length: usize,
    interfaces: Vec<Interface>,
    started: Duration,
    last_id: u64,
}

impl Pcapng {
    /// Describes the ports at once, since libpcap refuses a file that has none.
    pub fn begin(
        file: File,
        snap_length: usize,
        ports: impl IntoIterator<Item = u32>,
        names: &Names,
    ) -> io::Result<Self> {
        let application = concat!("ripwire ", env!("CARGO_PKG_VERSION"));
        let section = SectionHeaderBlock {
            options: vec![SectionHeaderOption::UserApplication(application.into())],
            ..SectionHeaderBlock::default()
        };
        let blocks = PcapNgWriter::with_section_header(Vec::new(), section);
        let mut capture = Self {
            file,
            blocks: blocks.map_err(io::Error::other)?,
            snap_length,
            interfaces: Vec::new(),
            started: since_epoch(SystemTime::now()),
            last_id: 0,
        };
        for ifindex in ports {
            capture.interface(ifindex, names)?;
        }
        capture.flush().map(|()| capture)
    }

    pub fn add(&mut self, event: &TraceEvent, fate: &str, names: &Names) -> io::Result<()> {
        self.last_id += 1;
        let ingress = self.interface(event.ingress_ifindex, names)?;
        self.interfaces[ingress].saved += 1;
        let lost = std::mem::take(&mut self.interfaces[ingress].lost_since_saved);
        self.packet(ingress, &event.before, INBOUND, fate, lost)?;
        if let (Some(after), Some(port)) = (&event.after, event.egress_port) {
            let egress = self.interface(port, names)?;
            let comment = format!("rewritten, from {}", names.of(event.ingress_ifindex));
            self.packet(egress, after, OUTBOUND, &comment, 0)?;
        }
        self.flush()
    }

    pub fn note_loss(&mut self, ifindex: u32, packets: u64, names: &Names) -> io::Result<()> {
        let number = self.interface(ifindex, names)?;
        self.interfaces[number].lost += packets;
        self.interfaces[number].lost_since_saved += packets;
        Ok(())
    }

    /// Writes each port's totals.
    pub fn finish(mut self) -> io::Result<()> {
        let now = since_epoch(SystemTime::now());
        for (number, interface) in (0..).zip(std::mem::take(&mut self.interfaces)) {
            self.write(InterfaceStatisticsBlock {
                interface_id: number,
                timestamp: now,
                options: vec![
                    InterfaceStatisticsOption::IsbStartTime(self.started),
                    InterfaceStatisticsOption::IsbEndTime(now),
                    InterfaceStatisticsOption::IsbFilterAccept(interface.saved + interface.lost),
                    // Where dumpcap puts what it has lost, and so where Wireshark looks.
                    InterfaceStatisticsOption::IsbIfDrop(interface.lost),
                    InterfaceStatisticsOption::IsbUsrDeliv(interface.saved),
                ],
            })?;
        }
        self.flush()
    }

    /// A port's number in the file.
    fn interface(&mut self, ifindex: u32, names: &Names) -> io::Result<usize> {
        if let Some(number) = self.interfaces.iter().position(|it| it.ifindex == ifindex) {
            return Ok(number);
        }
        self.write(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: self.snap_length as u32,
            options: vec![
                InterfaceDescriptionOption::IfName(names.of(ifindex).into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ],
        })?;
        self.interfaces.push(Interface {
            ifindex,
            saved: 0,
            lost: 0,
            lost_since_saved: 0,
        });
        Ok(self.interfaces.len() - 1)
    }

    fn packet(
        &mut self,
        interface: usize,
        frame: &Seen,
        direction: u32,
        comment: &str,
        lost_before: u64,
    ) -> io::Result<()> {
        let id = match self.blocks.section().endianness {
            pcap_file::Endianness::Big => self.last_id.to_be_bytes(),
            pcap_file::Endianness::Little => self.last_id.to_le_bytes(),
        };
        let mut options = vec![
            EnhancedPacketOption::Common(CommonOption::Comment(comment.into())),
            EnhancedPacketOption::Flags(direction),
            EnhancedPacketOption::Common(CommonOption::Unknown(UnknownOption {
                code: PACKET_ID,
                value: id[..].into(),
            })),
        ];
        options.extend((lost_before != 0).then_some(EnhancedPacketOption::DropCount(lost_before)));
        self.write(EnhancedPacketBlock {
            interface_id: interface as u32,
            timestamp: since_epoch(frame.time),
            original_len: frame.length,
            data: (frame.bytes.get(..self.snap_length).unwrap_or(&frame.bytes)).into(),
            options,
        })
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        (self.blocks.write_pcapng_block(block).map(drop)).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        let written = self.file.write_all(self.blocks.get_ref());
        self.blocks.get_mut().clear();
        written
    }
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}
