//! Keeps the program on the configured ports, and `rw_ports` true to them.
//!
//! Each pass starts from what the kernel shows, so a start, a restart, a reload and a renamed card are one case.

mod abilities;
mod advice;
mod attach;
mod changes;
mod offloads;
mod prober;
mod wanted;

use std::collections::HashMap;
use std::sync::Arc;

use bytemuck::Zeroable;
use forward::find_port;
use forward::layout::{Port, PortSettings, RedirectLimits, Redirects, XdpMode, port_slots, text};
use linux::netlink::{Link, Socket};

pub use self::abilities::{Abilities, ZeroCopy};
use self::advice::{advice, log_change};
pub use self::attach::{check_is_ours, is_pinned_here, release};
pub use self::changes::Changes;
pub use self::prober::Prober;
pub use self::wanted::wanted_ports;
use crate::error::{Doing, Error};
use crate::pins::Mark;
use crate::program::Program;
use crate::status::{Attachment, PortStatus};
use crate::{Maps, Settings};

/// A port in native mode, which workers can serve. Generic XDP would see again what a worker hands to Linux.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NativePort {
    pub name: String,
    pub ifindex: u32,
    pub slot: u32,
    pub abilities: Abilities,
}

pub struct Ports {
    maps: Arc<Maps>,
    netlink: Socket,
    prober: Prober,
    /// By index, how each port was set up when its driver last refused native mode.
    refused_native: HashMap<u32, Abilities>,
    /// By slot, what each native port takes while no socket is in zero-copy.
    redirects: Vec<(u32, Redirects)>,
    zero_copy: bool,
    pub statuses: Vec<PortStatus>,
    pub native: Vec<NativePort>,
}

impl Ports {
    pub fn new(maps: Arc<Maps>, zero_copy: bool) -> Result<Self, Error> {
        Ok(Self {
            maps,
            netlink: Socket::route().doing("open netlink")?,
            prober: Prober::open().doing("open netlink")?,
            refused_native: HashMap::new(),
            redirects: Vec::new(),
            zero_copy,
            statuses: Vec::new(),
            native: Vec::new(),
        })
    }

    /// Beside sockets in zero-copy, drivers lose or miscount the program's own redirects. So Linux then forwards
    /// whatever no worker does.
    pub fn set_zero_copy(&mut self, zero_copy: bool) {
        self.zero_copy = zero_copy;
        for &(slot, redirects) in &self.redirects {
            let entry = &self.maps.ports()[slot as usize];
            let settings = PortSettings {
                takes_redirects: self.allowed(redirects) as u8,
                ..entry.get(Port::SETTINGS)
            };
            entry.set(Port::SETTINGS, settings);
        }
    }

    fn allowed(&self, redirects: Redirects) -> Redirects {
        if self.zero_copy {
            Redirects::None
        } else {
            redirects
        }
    }

    /// Has the next pass try native mode again on the ports in generic mode.
    pub fn forget_refusals(&mut self) {
        self.refused_native.clear();
    }

    pub fn reconcile(&mut self, settings: &Settings, program: &mut Program) -> Result<(), Error> {
        let maps = &*self.maps.clone();
        let links = self.netlink.links().doing("list the interfaces")?;
        let wanted = wanted_ports(&settings.interfaces, &links);
        forget_others(maps, &links, |ifindex| {
            wanted
                .iter()
                .any(|port| port.link.is_some_and(|link| link.index == ifindex))
        })?;

        (self.refused_native).retain(|&index, _| links.iter().any(|link| link.index == index));
        self.native.clear();
        self.redirects.clear();
        let mut statuses = Vec::new();
        for port in wanted {
            let mut status = PortStatus {
                name: port.name.to_owned(),
                interfaces: port.interfaces,
                ifindex: port.link.map(|link| link.index),
                attachment: Attachment::Missing,
                driver: None,
                rx_queues: 0,
                takes_redirects: false,
                note: None,
            };
            if let Some(link) = port.link
                && let Err(error) = self.serve(link, &links, settings, program, &mut status)
            {
                hand_to_linux(maps, link)?;
                (status.attachment, status.note) =
                    (Attachment::Linux, Some(format!("left to Linux: {error}")));
            }
            if !self.statuses.contains(&status) {
                log_change(&status);
            }
            statuses.push(status);
        }
        self.statuses = statuses;
        Ok(())
    }

    fn serve(
        &mut self,
        link: &Link,
        links: &[Link],
        settings: &Settings,
        program: &mut Program,
        status: &mut PortStatus,
    ) -> Result<(), Error> {
        let maps = &*self.maps.clone();
        let mut abilities = self.prober.abilities(link);
        (status.driver, status.rx_queues) = (abilities.driver.clone(), abilities.rx_queues);
        if let Some(reason) = wanted::unfit(link) {
            return Err(Error::Refused(reason.to_owned()));
        }
        let slot = claim_slot(maps, link)?;
        if maps.pins().has(link.index, Mark::Off) {
            status.attachment = Attachment::Off;
            return hand_to_linux(maps, link);
        }

        check_is_ours(maps.pins(), link)?;
        let has_vlans = (links.iter()).any(|it| it.vlan.is_some_and(|it| it.parent == link.index));
        let is_untagged = settings.trust_untagged_links && !has_vlans;
        offloads::prepare(maps.pins(), link, abilities.known(), is_untagged)?;
        status.attachment = match self.attach(link, program, &mut abilities) {
            Err(error) if link.xdp_program.is_none() => {
                return offloads::restore(maps.pins(), link.index, Some(link)).and(Err(error));
            }
            attached => attached?,
        };

        let is_native = status.attachment == Attachment::Native;
        status.takes_redirects = is_native
            && abilities
                .takes_redirects
                .unwrap_or(settings.trust_veth_peers);
        let limits = abilities.redirect_limits(cpu_numbers());
        status.note = advice(status, &abilities, limits);
        let redirects = match limits {
            _ if !status.takes_redirects => Redirects::None,
            RedirectLimits::NONE => Redirects::All,
            _ => Redirects::Limited,
        };

        let entry = &maps.ports()[slot as usize];
        let is_virtual =
            link.kind.is_some() || abilities.known().is_some_and(|it| it.unfinished_checksums);
        let settings = PortSettings {
            mode: if is_native {
                XdpMode::Native
            } else {
                XdpMode::Generic
            } as u8,
            takes_redirects: self.allowed(redirects) as u8,
            offloaded_checksums: (is_virtual || !is_native).into(),
            ..entry.get(Port::SETTINGS)
        };
        entry.store(Port {
            settings,
            limits,
            name: text(&link.name),
        });
        if is_native {
            self.redirects.push((slot, redirects));
            self.native.push(NativePort {
                name: link.name.clone(),
                ifindex: link.index,
                slot,
                abilities,
            });
        }
        Ok(())
    }

    /// A port in generic mode tries native mode again whenever its set-up has changed.
    fn attach(
        &mut self,
        link: &Link,
        program: &mut Program,
        abilities: &mut Abilities,
    ) -> Result<Attachment, Error> {
        let pins = self.maps.pins();
        let was_refused = self.refused_native.get(&link.index) == Some(abilities);
        let may_improve = link.xdp_generic && abilities.native && !was_refused;
        if link.xdp_program.is_some() && !may_improve {
            return attach::keep(program, pins, link);
        }
        // Switching offloads off, and attaching, both change what some drivers say of themselves.
        let try_native = self.prober.abilities(link).native;
        let attachment = attach::attach_anew(program, pins, link, try_native)?;
        *abilities = self.prober.abilities(link);
        if attachment == Attachment::Generic {
            self.refused_native.insert(link.index, abilities.clone());
        }
        Ok(attachment)
    }
}

/// Lets go of every port that is no longer wanted, including those that a predecessor attached.
fn forget_others(
    maps: &Maps,
    links: &[Link],
    is_wanted: impl Fn(u32) -> bool,
) -> Result<(), Error> {
    for entry in maps.ports() {
        let ifindex = entry.get(Port::SETTINGS).ifindex;
        if ifindex != 0 && !is_wanted(ifindex) {
            entry.store(Port::zeroed());
        }
    }
    for ifindex in maps
        .pins()
        .ports()
        .into_iter()
        .filter(|&ifindex| !is_wanted(ifindex))
    {
        release(
            maps.pins(),
            ifindex,
            links.iter().find(|link| link.index == ifindex),
        )?;
        maps.pins().set(ifindex, Mark::Off, false)?;
    }
    Ok(())
}

fn claim_slot(maps: &Maps, link: &Link) -> Result<u32, Error> {
    if let Some((slot, _)) = find_port(maps, link.index) {
        return Ok(slot);
    }
    let is_free = |&slot: &u32| maps.ports()[slot as usize].get(Port::SETTINGS).ifindex == 0;
    let slot = port_slots(link.index)
        .find(is_free)
        .ok_or_else(|| Error::Refused("the table of ports has no room".to_owned()))?;
    maps.clear_counters(slot)?;
    let settings = PortSettings {
        ifindex: link.index,
        ..PortSettings::default()
    };
    maps.ports()[slot as usize].store(Port {
        settings,
        limits: RedirectLimits::NONE,
        name: text(&link.name),
    });
    Ok(slot)
}

/// The other ports stop redirecting to it first: many drivers take redirects only while they have a program.
fn hand_to_linux(maps: &Maps, link: &Link) -> Result<(), Error> {
    if let Some((slot, _)) = find_port(maps, link.index) {
        maps.ports()[slot as usize].set(
            Port::SETTINGS,
            PortSettings {
                ifindex: link.index,
                ..PortSettings::default()
            },
        );
    }
    release(maps.pins(), link.index, Some(link)).map(drop)
}

/// One more than the highest number of a CPU that is online.
pub fn cpu_numbers() -> u32 {
    let online = std::fs::read_to_string("/sys/devices/system/cpu/online").unwrap_or_default();
    let last = online.trim().rsplit([',', '-']).next();
    last.and_then(|last| last.parse::<u32>().ok())
        .map_or(u32::MAX, |last| last + 1)
}
