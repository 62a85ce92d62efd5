//! A trie's compiler for either family.

use fib::{TooLarge, V4, V6};
use ipnet::IpNet;
use linux::Family;

pub struct Compiler {
    family: Family,
    v4: fib::Compiler<V4>,
    v6: fib::Compiler<V6>,
    changed: bool,
}

impl Compiler {
    pub fn new(family: Family) -> Self {
        let (v4, v6) = Default::default();
        Self {
            family,
            v4,
            v6,
            changed: true,
        }
    }

    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    /// Whether the trie differs from the one last compiled.
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    pub fn compile(&mut self) -> Result<&[u8], TooLarge> {
        self.changed = false;
        match self.family {
            Family::V4 => self.v4.compile(),
            Family::V6 => self.v6.compile(),
        }
    }

    /// The leaf of exactly this prefix.
    pub fn get(&self, prefix: IpNet) -> Option<u16> {
        match prefix {
            IpNet::V4(prefix) => self.v4.get(prefix),
            IpNet::V6(prefix) => self.v6.get(prefix),
        }
    }

    /// Returns whether that is a change.
    pub fn set(&mut self, prefix: IpNet, leaf: Option<u16>) -> bool {
        let before = match (prefix, leaf) {
            (IpNet::V4(prefix), Some(leaf)) => self.v4.insert(prefix, leaf),
            (IpNet::V6(prefix), Some(leaf)) => self.v6.insert(prefix, leaf),
            (IpNet::V4(prefix), None) => self.v4.remove(prefix),
            (IpNet::V6(prefix), None) => self.v6.remove(prefix),
        };
        self.changed |= before != leaf;
        before != leaf
    }
}
