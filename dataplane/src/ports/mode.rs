//! Chooses between native and generic XDP for a port, and attaches the program so.

use std::collections::HashMap;

use aya::programs::XdpMode;
use linux::netlink::Link;
use tracing::warn;

use super::abilities::Abilities;
use super::attach::{attach_anew, keep};
use super::offloads;
use super::prober::Prober;
use crate::error::Error;
use crate::pins::Pins;
use crate::program::Program;
use crate::status::Attachment;

/// By index, how each port was set up when it last failed to get native mode.
///
/// An attempt can reset the link, so it is made once for each way that a port is set up.
#[derive(Default)]
pub struct NativeRefusals(HashMap<u32, Abilities>);

impl NativeRefusals {
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn forget_missing(&mut self, links: &[Link]) {
        (self.0).retain(|&index, _| links.iter().any(|link| link.index == index));
    }
}

/// One port, and all that attaching to it takes.
pub struct Attacher<'a> {
    pub link: &'a Link,
    /// Brought up to date by [`Attacher::attach`].
    pub abilities: &'a mut Abilities,
    pub pins: &'a Pins,
    pub program: &'a mut Program,
    pub prober: &'a mut Prober,
}

impl Attacher<'_> {
    /// With an objection to generic mode, the port gets native mode or none.
    pub fn attach(
        mut self,
        refusals: &mut NativeRefusals,
        against_generic: Option<String>,
    ) -> Result<Attachment, Error> {
        let index = self.link.index;
        let was_refused = refusals.0.get(&index) == Some(self.abilities);
        let attached = self.attach_in_best_mode(was_refused, against_generic);
        if attached.is_err() {
            offloads::restore(self.pins, index, Some(self.link))?;
        }
        if !self.was_native() {
            // Offloads and the program both change what some drivers say of themselves.
            *self.abilities = self.probe();
            match attached {
                Ok(Attachment::Native) => refusals.0.remove(&index),
                _ => refusals.0.insert(index, self.abilities.clone()),
            };
        }
        attached
    }

    fn attach_in_best_mode(
        &mut self,
        was_refused: bool,
        against_generic: Option<String>,
    ) -> Result<Attachment, Error> {
        let has_outgrown_native = self.abilities.is_old_kernel && !self.abilities.native;
        if self.was_native() && !has_outgrown_native {
            self.prepare_offloads()?;
            return keep(self.program, self.pins, self.link);
        }

        let tries_native = !was_refused && self.offers_native()?;
        if tries_native {
            match attach_anew(self.program, self.pins, self.link, XdpMode::Driver) {
                Ok(()) => return Ok(Attachment::Native),
                Err(error) => {
                    warn!(port = %self.link.name, "the driver refuses native XDP: {error}")
                }
            }
        }

        if let Some(objection) = against_generic {
            return Err(Error::Refused(objection));
        }
        self.prepare_offloads()?;
        // Trying native mode has taken the generic attachment off.
        if self.link.xdp_generic && !tries_native {
            return keep(self.program, self.pins, self.link);
        }
        attach_anew(self.program, self.pins, self.link, XdpMode::Skb).map(|()| Attachment::Generic)
    }

    /// Some drivers say yes only without certain offloads, so this switches those off first.
    fn offers_native(&mut self) -> Result<bool, Error> {
        let offloads_may_hinder =
            (self.abilities.known()).is_some_and(|it| !it.needs_off.is_empty());
        if !self.abilities.native && !offloads_may_hinder {
            return Ok(false);
        }
        self.prepare_offloads()?;
        Ok(self.probe().native)
    }

    fn was_native(&self) -> bool {
        self.link.xdp_program.is_some() && !self.link.xdp_generic
    }

    fn prepare_offloads(&self) -> Result<(), Error> {
        offloads::prepare(self.pins, self.link, self.abilities.known())
    }

    fn probe(&mut self) -> Abilities {
        self.prober.abilities(self.link, self.program)
    }
}
