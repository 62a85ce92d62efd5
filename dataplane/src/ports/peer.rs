//! The offloads of a veth's peer. No request tells them across namespaces, so a small BPF program reads them.

use aya::programs::{TestRun, TestRunOptions};
use linux::ethtool::{Device, Feature};

use crate::btf::FIELDS;
use crate::program::PeerReader;

/// `struct __sk_buff` in 32-bit words, and where its `ifindex` and its control block lie.
const CONTEXT_WORDS: usize = 48;
const IFINDEX: usize = 10;
const CONTROL_BLOCK: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// It leaves checksums unfinished, and so also sends TCP in large segments until XDP is attached.
    pub offloads_checksums: bool,
    /// It puts VLAN tags beside its frames.
    pub hides_tags: bool,
}

impl Peer {
    /// `veth` is the device of this index. `None` without the privileges, or the kernel's BTF.
    pub(super) fn read(reader: &impl PeerReader, ifindex: u32, veth: &Device) -> Option<Self> {
        let program = reader.peer_reader()?;
        let (mut asked, mut answer) = ([0; CONTEXT_WORDS], [0u32; CONTEXT_WORDS]);
        asked[IFINDEX] = ifindex;
        asked[CONTROL_BLOCK..][..3].copy_from_slice(&FIELDS.veth_peer?);
        let run = program.test_run(TestRunOptions {
            data_in: Some(&[0; 64]),
            ctx_in: Some(bytemuck::cast_slice(&asked)),
            ctx_out: Some(bytemuck::cast_slice_mut(&mut answer)),
            ..TestRunOptions::new()
        });
        run.ok().filter(|run| run.return_value == 1)?;
        let features =
            u64::from(answer[CONTROL_BLOCK]) | u64::from(answer[CONTROL_BLOCK + 1]) << 32;
        let has = |feature| Some(features & veth.feature_bits(feature).ok()? != 0);
        Some(Self {
            offloads_checksums: has(Feature::TxChecksum)?,
            hides_tags: has(Feature::TxVlan)?,
        })
    }
}
