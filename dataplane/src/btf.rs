//! Finds where a field lies in one of the kernel's structures. aya reads BTF too, but keeps the members to itself.

use std::sync::LazyLock;

use forward::layout::{KernelOffsets, VethFields};
use linux::ethtool::{Device, Feature};

const MAGIC: u16 = 0xEB9F;
const STRUCT: u32 = 4;
const WORD: usize = 4;
/// What a driver keeps of its own lies behind `net_device`, at a multiple of this.
const NETDEV_ALIGN: u32 = 32;

/// Where the running kernel keeps what the BPF programs read. Each is `None` where the kernel does not say.
#[derive(Debug, Default)]
pub struct Fields {
    pub devices: Option<KernelOffsets>,
    /// Since Linux 6.3.
    pub veth_tag: Option<VethFields>,
    /// For the program `ripwire_peer`.
    pub veth_peer: Option<[u32; 3]>,
}

pub static FIELDS: LazyLock<Fields> = LazyLock::new(|| {
    let bytes = std::fs::read("/sys/kernel/btf/vmlinux").unwrap_or_default();
    let Some(types) = Btf::parse(&bytes) else {
        return Fields::default();
    };
    let [device, net, buffer, xdp] =
        ["net_device", "net", "sk_buff", "xdp_buff"].map(|name| types.structure(name));
    let offset = |structure: Option<_>, field| types.offset(structure?, field);
    let size = |structure: Option<_>| word(structure?, 2);
    let devices = || {
        Some(KernelOffsets {
            ifindex: offset(device, "ifindex")?.try_into().ok()?,
            netns: offset(device, "nd_net")?.try_into().ok()?,
            netns_cookie: offset(net, "net_cookie")?,
        })
    };
    let private =
        offset(device, "priv").or(size(device).map(|it| it.next_multiple_of(NETDEV_ALIGN)));
    let veth_tag = || {
        // Veths began to keep the buffer there in the release that brought this field.
        offset(device, "xdp_metadata_ops")?;
        Some(VethFields {
            buffer: size(xdp)?,
            tag: offset(buffer, "vlan_all")?,
            queue: offset(xdp, "rxq")?,
            device: offset(types.structure("xdp_rxq_info"), "dev")?,
            private: private?,
            features: offset(device, "features")?,
            tag_features: Device::open("lo")
                .ok()?
                .feature_bits(Feature::TxVlan)
                .ok()?,
        })
    };
    let veth_peer = || {
        Some([
            offset(buffer, "dev")?,
            private?,
            offset(device, "features")?,
        ])
    };
    Fields {
        devices: devices(),
        veth_tag: veth_tag(),
        veth_peer: veth_peer(),
    }
});

struct Btf<'a> {
    /// The first has the id 1.
    types: Vec<&'a [u8]>,
    names: &'a [u8],
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    let bytes = bytes.get(index * WORD..)?.first_chunk()?;
    Some(u32::from_ne_bytes(*bytes))
}

impl<'a> Btf<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let body = (bytes.get(word(bytes, 1)? as usize..))
            .filter(|_| bytes.starts_with(&MAGIC.to_ne_bytes()))?;
        let section = |at| {
            let (start, length) = (word(bytes, at)?, word(bytes, at + 1)?);
            body.get(start as usize..)?.get(..length as usize)
        };
        let (mut types, mut rest) = (Vec::new(), section(2)?);
        while let Some(info) = word(rest, 1) {
            let extra = extra_words(kind(info), usize::from(info as u16))?;
            types.push(rest.split_off(..(3 + extra) * WORD)?);
        }
        let names = section(4)?;
        Some(Self { types, names })
    }

    fn structure(&self, name: &str) -> Option<&'a [u8]> {
        self.types.iter().copied().find(|entry| {
            word(entry, 1).map(kind) == Some(STRUCT)
                && word(entry, 0).is_some_and(|it| self.is_named(it, name))
        })
    }

    /// In bytes. The field may lie in a structure or union that has no name.
    fn offset(&self, structure: &[u8], field: &str) -> Option<u32> {
        structure.chunks_exact(3 * WORD).skip(1).find_map(|member| {
            // The top byte is the width of a bit field.
            let (name, start) = (word(member, 0)?, (word(member, 2)? & 0x00ff_ffff) / 8);
            if name != 0 {
                return self.is_named(name, field).then_some(start);
            }
            let inner = self
                .types
                .get((word(member, 1)? as usize).checked_sub(1)?)?;
            Some(start + self.offset(inner, field)?)
        })
    }

    fn is_named(&self, offset: u32, name: &str) -> bool {
        (self.names.get(offset as usize..))
            .and_then(|text| text.strip_prefix(name.as_bytes()))
            .is_some_and(|rest| rest.first() == Some(&0))
    }
}

fn kind(info: u32) -> u32 {
    info >> 24 & 0x1f
}

/// What follows the three words that every type begins with, by the kinds of `linux/btf.h`.
fn extra_words(kind: u32, count: usize) -> Option<usize> {
    match kind {
        2 | 7..=12 | 16 | 18 => Some(0),
        1 | 14 | 17 => Some(1),
        3 => Some(3),
        6 | 13 => Some(2 * count),
        4 | 5 | 15 | 19 => Some(3 * count),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_lie_where_the_kernels_headers_put_them() {
        let bytes = std::fs::read("/sys/kernel/btf/vmlinux").unwrap();
        let types = Btf::parse(&bytes).unwrap();
        let offset = |structure, field| types.offset(types.structure(structure)?, field);
        assert_eq!(offset("xdp_md", "rx_queue_index"), Some(16));
        assert_eq!(offset("iphdr", "daddr"), Some(16));
        assert_eq!(offset("iphdr", "tt"), None);
        assert!(Btf::parse(&bytes[..1000]).is_none());
    }
}
