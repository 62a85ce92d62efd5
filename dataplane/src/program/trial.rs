//! Finds out what the kernel allows the programs, for a command that runs without the dataplane process.

use std::cell::OnceCell;

use aya::Ebpf;
use aya::programs::SchedClassifier;

use super::object::{OBJECT, PEER_READER, PeerReader, load_classifier, loader};
use crate::btf::FIELDS;
use crate::error::{Doing, Error, from_aya};

/// The peer reader alone, loaded when it is first needed. Nothing is pinned or attached.
#[derive(Default)]
pub struct TrialLoad(OnceCell<Result<Ebpf, Error>>);

impl TrialLoad {
    /// Whether the XDP program would see the VLAN tags that a veth's peer puts beside its frames.
    pub fn sees_hidden_tags(&self) -> bool {
        // It reads the kernel's memory as the peer reader does.
        let may_read_kernel = match self.object() {
            Ok(_) => true,
            // A user who may load nothing can still see the usual cause of a refusal.
            Err(error) => error.is_permission_denied() && !is_locked_down(),
        };
        may_read_kernel && FIELDS.veth_tag.is_some()
    }

    fn object(&self) -> &Result<Ebpf, Error> {
        self.0.get_or_init(|| {
            let mut object =
                (loader().load(OBJECT).map_err(from_aya)).doing("create the BPF maps")?;
            load_classifier(&mut object, PEER_READER).map(|()| object)
        })
    }
}

impl PeerReader for TrialLoad {
    fn peer_reader(&self) -> Option<&SchedClassifier> {
        self.object().as_ref().ok()?.peer_reader()
    }
}

fn is_locked_down() -> bool {
    std::fs::read_to_string("/sys/kernel/security/lockdown")
        .is_ok_and(|modes| modes.contains("[confidentiality]"))
}
