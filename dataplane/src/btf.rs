//! Finds where a field lies in one of the kernel's structures. aya reads BTF too, but keeps the members to itself.

const MAGIC: u16 = 0xEB9F;
const STRUCT: u32 = 4;
const WORD: usize = 4;

pub struct Btf<'a> {
    types: &'a [u8],
    names: &'a [u8],
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    let bytes = bytes.get(index * WORD..)?.first_chunk()?;
    Some(u32::from_ne_bytes(*bytes))
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let body = bytes.get(word(bytes, 1)? as usize..)?;
        let section = |at| {
            let (start, length) = (word(bytes, at)?, word(bytes, at + 1)?);
            body.get(start as usize..)?.get(..length as usize)
        };
        bytes.starts_with(&MAGIC.to_ne_bytes()).then_some(Self {
            types: section(2)?,
            names: section(4)?,
        })
    }

    /// In bytes.
    pub fn offset(&self, structure: &str, field: &str) -> Option<u32> {
        let mut rest = self.types;
        loop {
            let (name, info) = (word(rest, 0)?, word(rest, 1)?);
            let (kind, count) = (info >> 24 & 0x1f, info as u16 as usize);
            let (entry, later) = rest.split_at_checked((3 + extra_words(kind, count)?) * WORD)?;
            if kind == STRUCT && self.is_named(name, structure) {
                let mut members = entry.chunks_exact(3 * WORD).skip(1);
                let is_field = |it: &&[u8]| word(it, 0).is_some_and(|it| self.is_named(it, field));
                if let Some(member) = members.find(is_field) {
                    // The top byte is the width of a bit field.
                    return Some((word(member, 2)? & 0x00ff_ffff) / 8);
                }
            }
            rest = later;
        }
    }

    fn is_named(&self, offset: u32, name: &str) -> bool {
        (self.names.get(offset as usize..))
            .and_then(|text| text.strip_prefix(name.as_bytes()))
            .is_some_and(|rest| rest.first() == Some(&0))
    }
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
        assert_eq!(types.offset("xdp_md", "rx_queue_index"), Some(16));
        assert_eq!(types.offset("iphdr", "ttl"), Some(8));
        assert_eq!(types.offset("iphdr", "tt"), None);
        assert!(Btf::parse(&bytes[..1000]).is_none());
    }
}
