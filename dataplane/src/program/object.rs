//! The compiled BPF object, and its parts.

use std::io;

use aya::programs::SchedClassifier;
use aya::{Ebpf, EbpfLoader};

use crate::error::{Doing, Error, from_aya};

pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../ebpf/ripwire.bpf.o");

pub const PEER_READER: &str = "ripwire_peer";

/// Whatever has the BPF program that reads the offloads of a veth's peer.
pub trait PeerReader {
    /// `None` where the kernel has refused it.
    fn peer_reader(&self) -> Option<&SchedClassifier>;
}

impl PeerReader for Ebpf {
    fn peer_reader(&self) -> Option<&SchedClassifier> {
        let reader: &SchedClassifier = part(self.program(PEER_READER)).ok()?;
        reader.fd().is_ok().then_some(reader)
    }
}

pub fn loader<'a>() -> EbpfLoader<'a> {
    let mut loader = EbpfLoader::new();
    // The programs have no CO-RE relocation, so they need none of the kernel's types.
    loader.btf(None);
    loader
}

pub fn load_classifier(object: &mut Ebpf, name: &str) -> Result<(), Error> {
    part::<_, &mut SchedClassifier>(object.program_mut(name))?
        .load()
        .map_err(from_aya)
        .doing("load the tc program")
}

/// One of the object's maps or programs, as its own type.
pub fn part<P: TryInto<T>, T>(found: Option<P>) -> Result<T, Error> {
    found
        .and_then(|part| part.try_into().ok())
        .ok_or(io::ErrorKind::NotFound)
        .doing("find a part of the XDP object")
}
