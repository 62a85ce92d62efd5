//! The attributes of one message or nest, read strictly.

use linux::netlink::Attributes;

/// Linux's own limit on the length of a key or of a map's data.
pub const VALUE_LEN: usize = 64;

/// Attributes of which each kind comes at most once. Numbers are big-endian.
#[derive(Clone)]
pub struct Record<'a> {
    values: [Option<&'a [u8]>; 32],
    /// Nothing was cut short, repeated or of too high a kind.
    sound: bool,
}

/// A verdict, with the name of its chain.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NamedVerdict {
    pub code: i32,
    pub chain: Option<Box<[u8]>>,
}

impl<'a> Record<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let (mut values, mut sound) = ([None; 32], true);
        let mut attributes = Attributes(bytes);
        for attribute in attributes.by_ref() {
            match values.get_mut(usize::from(attribute.kind)) {
                // Padding is empty, and may come more than once.
                Some(slot) => sound &= slot.replace(attribute.value).is_none_or(<[u8]>::is_empty),
                None => sound = false,
            }
        }
        sound &= attributes.0.is_empty();
        Self { values, sound }
    }

    /// Itself, unless it has an attribute above `last`, which a newer kernel must have added.
    pub fn up_to(&self, last: usize) -> Option<&Self> {
        let known = self.values.iter().skip(last + 1).all(Option::is_none);
        (self.sound && known).then_some(self)
    }

    pub fn bytes(&self, kind: usize) -> Option<&'a [u8]> {
        self.values.get(kind).copied().flatten()
    }

    pub fn has(&self, kind: usize) -> bool {
        self.bytes(kind).is_some()
    }

    pub fn u8(&self, kind: usize) -> Option<u8> {
        Some(u8::from_be_bytes(self.bytes(kind)?.try_into().ok()?))
    }

    pub fn u32(&self, kind: usize) -> Option<u32> {
        Some(u32::from_be_bytes(self.bytes(kind)?.try_into().ok()?))
    }

    pub fn u64(&self, kind: usize) -> Option<u64> {
        Some(u64::from_be_bytes(self.bytes(kind)?.try_into().ok()?))
    }

    pub fn size(&self, kind: usize) -> Option<usize> {
        self.u32(kind).map(|size| size as usize)
    }

    /// A number that Linux leaves out when it is zero.
    pub fn flags(&self, kind: usize) -> Option<u32> {
        if self.has(kind) {
            self.u32(kind)
        } else {
            Some(0)
        }
    }

    /// A name, which need not be UTF-8, without its closing zero.
    pub fn name(&self, kind: usize) -> Option<&'a [u8]> {
        let name = self.bytes(kind)?.split(|&byte| byte == 0).next()?;
        (name.len() < 256).then_some(name)
    }

    pub fn nested(&self, kind: usize) -> Option<Self> {
        self.bytes(kind).map(Self::new)
    }

    /// The bytes in an `nft_data`.
    pub fn value(&self, kind: usize) -> Option<&'a [u8]> {
        let value = self.nested(kind)?.up_to(1)?.bytes(1)?;
        (1..=VALUE_LEN).contains(&value.len()).then_some(value)
    }

    /// The verdict in an `nft_data`.
    pub fn verdict(&self, kind: usize) -> Option<NamedVerdict> {
        let verdict = self.nested(kind)?.up_to(2)?.nested(2)?;
        Some(NamedVerdict {
            code: verdict.up_to(2)?.u32(1)?.cast_signed(),
            chain: verdict.name(2).map(Box::from),
        })
    }
}

/// The items of a list, or `None` if it is cut short.
pub fn list(bytes: &[u8]) -> Option<impl Iterator<Item = Record<'_>>> {
    let mut items = Attributes(bytes);
    items.by_ref().count();
    (items.0.is_empty()).then(|| Attributes(bytes).map(|item| Record::new(item.value)))
}

/// An expression's name and attributes.
pub fn expression<'a>(item: &Record<'a>) -> Option<(&'a [u8], Record<'a>)> {
    let data = Record::new(item.up_to(2)?.bytes(2).unwrap_or_default());
    Some((item.name(1)?, data))
}
