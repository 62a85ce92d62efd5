//! `forward::shortcut` for a batch: all the checks, then all the look-ups, then all the rewriting.

use bytemuck::Zeroable;
use fib::{Family, Trie};
use forward::layout::Snapshot;
use forward::shortcut::{Head, Inlet, Plain};
use forward::{Buffer, Frame, Ip, Tables};

use super::outcome::{BATCH, EgressPorts, Outcome};

/// Some frames of a batch, a bit for each.
pub type Selection = u64;
const _: () = assert!(BATCH <= Selection::BITS as usize);

/// One family's shortcut from one port.
pub struct Shortcut<'a, T, F> {
    pub tables: &'a T,
    pub inlet: Inlet<'a>,
    pub snapshot: Snapshot<'a, [u8]>,
    pub trie: Trie<'a, F>,
    pub egress_ports: &'a EgressPorts,
}

impl<T: Tables, F: Family<Address: Zeroable>> Shortcut<'_, T, F> {
    /// Returns those of the `waiting` frames that it has left untouched.
    #[inline(never)]
    pub fn take<V: Ip<Address = F::Address>>(
        &self,
        mut waiting: Selection,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) -> Selection {
        let mut destinations = [F::Address::zeroed(); BATCH];
        let (mut places, mut count) = ([0u8; BATCH], 0);
        for (place, frame) in frames.iter_mut().take(BATCH).enumerate() {
            if waiting >> place & 1 != 0
                && let Some(destination) = self.admit::<V>(frame)
            {
                destinations[count % BATCH] = destination;
                places[count % BATCH] = place as u8;
                count += 1;
            }
        }
        let mut leaves = [0; BATCH];
        self.trie.lookup_batch(&destinations[..count], &mut leaves);
        for (&place, &leaf) in places[..count].iter().zip(&leaves) {
            let place = usize::from(place) % BATCH;
            if let Some(egress) = (frames.get_mut(place)).and_then(|it| self.send::<V>(it, leaf)) {
                outcomes[place] = Ok(egress);
                waiting &= !(1 << place);
            }
        }
        waiting
    }

    /// Returns the destination.
    #[inline(always)]
    fn admit<V: Ip>(&self, frame: &mut Buffer<'_>) -> Option<V::Address> {
        let length = frame.length();
        let head = frame.head::<V>().filter(Head::is_of_its_family)?;
        let [_, destination] = head.addresses()?;
        (self.inlet.admits(&head, length, &self.snapshot)).then_some(destination)
    }

    /// Rewrites the frame, and returns the number of its port.
    #[inline(always)]
    fn send<V: Ip>(&self, frame: &mut Buffer<'_>, leaf: u16) -> Option<u8> {
        let (hop, length) = (self.snapshot.hop(leaf.into()).ok()?, frame.length());
        let reach = |port| self.egress_ports.find(port);
        (self.inlet).send::<V, _>(frame, length, &hop, self.tables, reach)
    }
}
