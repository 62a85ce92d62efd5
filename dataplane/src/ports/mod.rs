//! Keeps the program on the configured ports, and `rw_ports` true to them.
//!
//! Each pass starts from what the kernel shows, so a start, a restart, a reload and a renamed card are one case.

mod abilities;
mod advice;
mod attach;
mod changes;
mod mode;
mod offloads;
mod peer;
mod prober;
mod slots;
mod switches;
mod wanted;

use std::collections::HashSet;
use std::sync::Arc;

use bytemuck::Zeroable;
use forward::find_port;
use forward::layout::{Port, PortSettings, RedirectLimits, Redirects, XdpMode, text};
use linux::netlink::{Link, Socket};

pub use self::abilities::{Abilities, ZeroCopy};
pub use self::advice::PEER_OFFLOADS;
use self::advice::{advice, against_attaching, against_generic, log_change};
pub use self::attach::{check_is_ours, is_pinned_here, release};
pub use self::changes::Changes;
use self::mode::{Attacher, NativeRefusals};
pub use self::prober::Prober;
use self::slots::{QueueBlocks, claim_slot};
use self::switches::Switches;
pub use self::wanted::{wanted_ports, why_unsupported};
use crate::error::{Doing, Error};
use crate::pins::Mark;
use crate::program::Program;
use crate::status::{Attachment, PortStatus};
use crate::{Engine, Maps, Settings};

/// A port in native mode, which workers can serve. Generic XDP would see again what a worker hands to Linux.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NativePort {
    pub name: String,
    pub ifindex: u32,
    pub slot: u32,
    /// False past [`forward::layout::MAX_WORKER_PORTS`].
    pub has_queue_block: bool,
    pub abilities: Abilities,
}

/// What all the ports of one pass share.
struct Pass<'a> {
    settings: &'a Settings,
    program: &'a mut Program,
    /// Of [`cpu_numbers`].
    cpus: u32,
    /// The indices of the ports that carry a VLAN.
    vlan_parents: HashSet<u32>,
    queue_blocks: QueueBlocks,
}

pub struct Ports {
    maps: Arc<Maps>,
    netlink: Socket,
    prober: Prober,
    refused_native: NativeRefusals,
    /// By slot, what each native port takes while no socket is in zero-copy.
    redirects: Vec<(u32, Redirects)>,
    zero_copy: bool,
    pub switches: Switches,
    pub statuses: Vec<PortStatus>,
    pub native: Vec<NativePort>,
}

impl Ports {
    pub fn new(maps: Arc<Maps>, zero_copy: bool) -> Result<Self, Error> {
        Ok(Self {
            maps,
            netlink: Socket::route().doing("open netlink")?,
            prober: Prober::open().doing("open netlink")?,
            refused_native: NativeRefusals::default(),
            redirects: Vec::new(),
            zero_copy,
            switches: Switches::default(),
            statuses: Vec::new(),
            native: Vec::new(),
        })
    }

    /// Beside sockets in zero-copy, drivers lose or miscount the program's own redirects. So Linux then forwards
    /// whatever no worker does.
    pub fn set_zero_copy(&mut self, zero_copy: bool) -> Result<(), Error> {
        self.zero_copy = zero_copy;
        for &(slot, redirects) in &self.redirects {
            self.maps.change_port(slot, |mut port| {
                port.settings.takes_redirects = self.allowed(redirects) as u8;
                port
            })?;
        }
        Ok(())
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
        let names = settings.interfaces_among(&links);
        let wanted = wanted_ports(&names, &links);
        self.switches = Switches::new(&names, &links);
        self.switches.pass_down(maps.pins())?;
        forget_others(maps, &links, &self.switches, |ifindex| {
            wanted
                .iter()
                .any(|port| port.link.is_some_and(|link| link.index == ifindex))
        })?;

        let mut pass = Pass {
            settings,
            program,
            cpus: cpu_numbers(),
            vlan_parents: (wanted.iter().filter(|port| port.carries_tags))
                .filter_map(|port| Some(port.link?.index))
                .collect(),
            queue_blocks: QueueBlocks::scan(maps),
        };
        self.refused_native.forget_missing(&links);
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
                && let Err(error) = self.serve(link, &mut pass, &mut status)
            {
                hand_off(maps, link)?;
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

    /// An error says why the port is left to Linux.
    fn serve(
        &mut self,
        link: &Link,
        pass: &mut Pass<'_>,
        status: &mut PortStatus,
    ) -> Result<(), Error> {
        let mut abilities = self.prober.abilities(link, pass.program);
        (status.driver, status.rx_queues) = (abilities.driver.clone(), abilities.rx_queues);
        if let Some(reason) = why_unsupported(link) {
            return Err(Error::Refused(reason));
        }
        let slot = claim_slot(&self.maps, link)?;
        if self.maps.pins().has(link.index, Mark::Off) {
            status.attachment = Attachment::Off;
            return hand_off(&self.maps, link);
        }

        status.attachment = self.attach(link, &mut abilities, pass)?;
        let is_native = status.attachment == Attachment::Native;
        let is_trusted = pass.settings.trust_veth_peers;
        status.takes_redirects = is_native && abilities.takes_redirects.unwrap_or(is_trusted);
        let limits = abilities.redirect_limits(pass.cpus);
        status.note = advice(status, &abilities, limits, pass.program.sees_hidden_tags());
        let redirects = match limits {
            _ if !status.takes_redirects => Redirects::None,
            RedirectLimits::NONE => Redirects::All,
            _ => Redirects::Limited,
        };

        let entry = &self.maps.ports()[slot as usize];
        let is_virtual =
            link.kind.is_some() || abilities.known().is_some_and(|it| it.unfinished_checksums);
        let settings = PortSettings {
            mode: match (is_native, abilities.is_veth()) {
                (false, _) => XdpMode::Generic,
                (true, false) => XdpMode::Native,
                (true, true) => XdpMode::NativeVeth,
            } as u8,
            takes_redirects: self.allowed(redirects) as u8,
            offloaded_checksums: (is_virtual || !is_native).into(),
            ..entry.get(Port::SETTINGS)
        };
        self.maps.change_port(slot, |port| Port {
            settings,
            limits,
            name: text(&link.name),
            ..port
        })?;
        if is_native {
            if pass.settings.engine != Engine::Xdp {
                pass.queue_blocks.claim(&self.maps, slot);
            }
            self.redirects.push((slot, redirects));
            self.native.push(NativePort {
                name: link.name.clone(),
                ifindex: link.index,
                slot,
                has_queue_block: entry.get(Port::QUEUE_BLOCK) != 0,
                abilities,
            });
        }
        Ok(())
    }

    /// Refuses a port that has another program, that XDP would slow, or whose VLAN tags XDP could not see.
    fn attach(
        &mut self,
        link: &Link,
        abilities: &mut Abilities,
        pass: &mut Pass<'_>,
    ) -> Result<Attachment, Error> {
        let (pins, settings) = (self.maps.pins(), pass.settings);
        check_is_ours(pins, link)?;
        if let Some(objection) = against_attaching(settings, abilities) {
            return Err(Error::Refused(objection));
        }
        if pass.vlan_parents.contains(&link.index) || !settings.trust_untagged_links {
            offloads::check_tags(link)?;
        }
        let objection = against_generic(settings, &link.name, abilities);
        let attacher = Attacher {
            link,
            abilities,
            pins,
            program: pass.program,
            prober: &mut self.prober,
        };
        attacher.attach(&mut self.refused_native, objection)
    }
}

/// Lets go of every port that is no longer wanted, including those that a predecessor attached.
fn forget_others(
    maps: &Maps,
    links: &[Link],
    switches: &Switches,
    is_wanted: impl Fn(u32) -> bool,
) -> Result<(), Error> {
    for (slot, entry) in (0..).zip(maps.ports()) {
        let ifindex = entry.get(Port::SETTINGS).ifindex;
        if ifindex != 0 && !is_wanted(ifindex) {
            maps.change_port(slot, |_| Port::zeroed())?;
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
        if !switches.has(ifindex) {
            maps.pins().set(ifindex, Mark::Off, false)?;
        }
    }
    Ok(())
}

/// The other ports stop redirecting to it first: many drivers take redirects only while they have a program.
fn hand_off(maps: &Maps, link: &Link) -> Result<(), Error> {
    if let Some((slot, _)) = find_port(maps, link.index) {
        let settings = PortSettings {
            ifindex: link.index,
            ..PortSettings::default()
        };
        maps.change_port(slot, |port| Port { settings, ..port })?;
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
