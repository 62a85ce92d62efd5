//! A collector that keeps datagrams, and has Wireshark's dissector read them.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use anyhow::ensure;
use lab::{Datagram, Node, Result, enlarge_receive_buffer, stdout_of, wait_until};

pub struct Recorder {
    socket: UdpSocket,
    pub datagrams: Vec<Vec<u8>>,
}

/// The fields of one sample and of its datagram, by Wireshark's names.
#[derive(Clone, Debug, Default)]
pub struct Sample(HashMap<String, String>);

impl Sample {
    pub fn text(&self, field: &str) -> &str {
        self.0.get(field).map_or("", String::as_str)
    }

    pub fn number(&self, field: &str) -> u64 {
        let text = self.text(field);
        let number = match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            None => text.parse(),
        };
        number.unwrap_or_else(|_| panic!("no number in {field} of {self:#?}"))
    }
}

impl Recorder {
    pub fn new(node: &Node, address: SocketAddr) -> Result<Self> {
        let socket = node.run(|| Ok(UdpSocket::bind(address)?))?;
        socket.set_nonblocking(true)?;
        enlarge_receive_buffer(&socket)?;
        let datagrams = Vec::new();
        Ok(Self { socket, datagrams })
    }

    pub fn receive(&mut self) {
        let mut buffer = [0; 2048];
        while let Ok(length) = self.socket.recv(&mut buffer) {
            self.datagrams.push(buffer[..length].to_vec());
        }
    }

    /// Returns the place of the datagram that has these bytes.
    pub fn wait_for(&mut self, bytes: &[u8]) -> Result<usize> {
        let mut place = None;
        wait_until("the collector has the last packet's sample", || {
            self.receive();
            let has_them = |it: &Vec<u8>| it.windows(bytes.len()).any(|it| it == bytes);
            place = self.datagrams.iter().rposition(has_them);
            Ok(place.is_some())
        })?;
        Ok(place.unwrap_or_default())
    }

    /// Fails if Wireshark finds a datagram malformed.
    pub fn dissect(&self) -> Result<Vec<Sample>> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, self.as_pcap()?)?;
        let mut tshark = Command::new("tshark");
        let pdml = stdout_of(tshark.args(["-n", "-T", "pdml", "-r"]).arg(file.path()))?;
        ensure!(!pdml.contains("_ws.malformed"), "a datagram is malformed");

        let mut samples = Vec::new();
        for packet in pdml.split("<proto name=\"sflow\"").skip(1) {
            let own_part = packet.split("</packet>").next().unwrap_or_default();
            let mut parts = own_part.split("<field name=\"sflow_245.sampletype\"");
            let header = fields(parts.next().unwrap_or_default());
            let before = samples.len();
            samples.extend(
                parts.map(|part| Sample(header.clone().into_iter().chain(fields(part)).collect())),
            );
            ensure!((samples.len() - before).to_string() == header["sflow_245.numsamples"]);
        }
        Ok(samples)
    }

    fn as_pcap(&self) -> Result<Vec<u8>> {
        let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
        let headers = Datagram {
            source_mac: [2; 6],
            destination_mac: [4; 6],
            source: self.socket.local_addr()?,
            destination: self.socket.local_addr()?,
            ttl: 64,
        };
        // Version 2.4, of Ethernet frames.
        let mut pcap = words(&[0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, 1]);
        for frame in self.datagrams.iter().map(|it| headers.frame(it)) {
            pcap.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]));
            pcap.extend(frame);
        }
        Ok(pcap)
    }
}

fn fields(pdml: &str) -> HashMap<String, String> {
    let field = |line: &str| {
        let attribute = |start| Some(line.split_once(start)?.1.split_once('"')?.0.to_owned());
        Some((attribute("<field name=\"")?, attribute(" show=\"")?))
    };
    pdml.lines().filter_map(field).collect()
}
