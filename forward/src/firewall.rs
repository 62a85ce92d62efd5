//! The steps of a packet that the firewall's rules may concern, once it has been inspected:
//!
//! 1. [`Tracking::look_up`] seeks its connection in the flow table.
//! 2. [`filter`] takes the place of [`crate::route`].
//! 3. After [`crate::rewrite`], [`Tracking::translate`] does NAT. A packet for Linux gets [`Tracking::note_miss`].

use fib::Memory;

use crate::classifier::Key;
use crate::flow::{Standing, Tracking};
use crate::layout::{Filtering, HopKind, Snapshot};
use crate::multipath::chosen_member;
use crate::route::{bond_digest, follow};
use crate::{BondDigest, Choice, Class, Departure, Frame, Ip, Reason, Tables, Transit};

/// What each engine does in its own way.
pub trait Engine {
    /// Which of its route's paths Linux would take for the packet, once its destination has been translated.
    fn choice_of_linux(&mut self) -> Choice;
    /// Is told where the packet would leave, for [`Tracking::note_miss`].
    fn routed(&mut self, egress_ifindex: u32);
    /// [`Snapshot::classify`].
    fn classify(&mut self, key: Key) -> Class;
}

#[inline(always)]
pub fn filter<'a, V: Ip, M: Memory + ?Sized>(
    frame: &impl Frame,
    transit: &Transit<V>,
    tracking: &Tracking,
    snapshot: &Snapshot<'_, M>,
    tables: &'a impl Tables,
    engine: &mut impl Engine,
) -> Result<Departure<'a>, Reason> {
    let mut routed = *transit;
    // Spelt out, so that the compiler leaves out the silent drops, which are not for such packets.
    routed.arrival.policy.firewall = Filtering::RULES;
    match tracking.standing {
        Standing::Closing => return Err(Reason::Firewall),
        // Linux routes after it has translated the destination, and before it translates the source.
        Standing::Translated => routed.fields.destination = V::narrow(tracking.leaving.destination),
        Standing::Unknown | Standing::Untranslated => {}
    }
    let mut hop = snapshot.hop(routed.look_up(tracking.mark, snapshot, tables)?.into())?;
    if hop.kind == HopKind::MULTIPATH {
        core::hint::cold_path();
        // Linux cannot be asked about a packet with a mark.
        if tracking.mark != 0 {
            return Err(Reason::Multipath);
        }
        hop = chosen_member(engine.choice_of_linux(), &routed, hop, snapshot, tables)?;
    }
    let departure = follow(frame, &routed, &tracking.mark, hop, snapshot, tables)?;
    if transit.arrival.policy.firewall == Filtering::RULES_AND_REVERSE_PATH {
        check_reverse_path(transit, snapshot, tables)?;
    }
    engine.routed(hop.target);

    let class = match tracking.standing {
        Standing::Unknown => engine.classify(Key::of(frame, transit, hop.target)),
        _ if tracking.egress == hop.target => Class::Accept,
        _ => Class::Unknown,
    };
    match class {
        Class::Accept => departure.by_a_card::<V>(tables, || match tracking.standing {
            Standing::Translated => {
                let leaving = &tracking.leaving;
                BondDigest::of_flow(leaving.source, leaving.destination, leaving.ports)
            }
            _ => bond_digest(frame, transit),
        }),
        Class::Drop => Err(Reason::FirewallDrop),
        Class::Unknown => Err(Reason::Firewall),
    }
}

#[inline(always)]
fn check_reverse_path<V: Ip, M: Memory + ?Sized>(
    transit: &Transit<V>,
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<(), Reason> {
    // Wherever a rule's look-up may go to another trie than the first, the packets are left to Linux.
    let back = snapshot.hop(
        tables
            .lookup::<V, M>(snapshot, snapshot.header.trie_offset, transit.fields.source)?
            .into(),
    )?;
    let is_single = back.kind == HopKind::GATEWAY || back.kind == HopKind::CONNECTED;
    if is_single && back.target == transit.arrival.ifindex {
        Ok(())
    } else {
        Err(Reason::ReversePath)
    }
}
