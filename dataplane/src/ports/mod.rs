//! Keeps the program on the configured ports, and `rw_ports` true to them.
//!
//! Each pass starts from what the kernel shows, so a start, a restart, a reload and a renamed card are one case.

mod abilities;
mod attach;
mod wanted;

use bytemuck::Zeroable;
use forward::find_port;
use forward::layout::{Port, PortSettings, XdpMode, port_slots, text};
use linux::netlink::{Link, Socket};
use rustix::event::{PollFd, PollFlags, poll};
use tracing::{info, warn};

pub use self::abilities::{Abilities, Prober};
pub use self::attach::{is_pinned_here, release};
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
    pub rx_queues: u32,
    pub tx_queues: u32,
    pub zero_copy: bool,
}

pub struct Ports {
    netlink: Socket,
    prober: Prober,
    pub statuses: Vec<PortStatus>,
    pub native: Vec<NativePort>,
}

impl Ports {
    pub fn new() -> Result<Self, Error> {
        let (netlink, prober) = (
            Socket::route().doing("open netlink")?,
            Prober::open().doing("open netlink")?,
        );
        Ok(Self {
            netlink,
            prober,
            statuses: Vec::new(),
            native: Vec::new(),
        })
    }

    pub fn reconcile(
        &mut self,
        settings: &Settings,
        program: &mut Program,
        maps: &Maps,
    ) -> Result<(), Error> {
        let links = self.netlink.links().doing("list the interfaces")?;
        let wanted = wanted_ports(&settings.interfaces, &links);
        forget_others(maps, &links, |ifindex| {
            wanted
                .iter()
                .any(|port| port.link.is_some_and(|link| link.index == ifindex))
        })?;

        self.native.clear();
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
                && let Err(error) = self.serve(link, settings, program, maps, &mut status)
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
        settings: &Settings,
        program: &mut Program,
        maps: &Maps,
        status: &mut PortStatus,
    ) -> Result<(), Error> {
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

        status.attachment = attach::attach(program, maps.pins(), link, abilities.native)?;
        if link.xdp_program.is_none() {
            abilities = self.prober.abilities(link);
        }
        let is_native = status.attachment == Attachment::Native;
        status.takes_redirects = is_native
            && abilities
                .takes_redirects
                .unwrap_or(settings.trust_veth_peers);
        status.note = advice(status, &abilities);

        let entry = &maps.ports()[slot as usize];
        let is_virtual = link.kind.is_some() || abilities.driver.as_deref() == Some("virtio_net");
        let settings = PortSettings {
            mode: if is_native {
                XdpMode::Native
            } else {
                XdpMode::Generic
            } as u8,
            takes_redirects: status.takes_redirects.into(),
            offloaded_checksums: (is_virtual || !is_native).into(),
            ..entry.get(Port::SETTINGS)
        };
        entry.store(Port {
            settings,
            limits: forward::layout::RedirectLimits::NONE,
            name: text(&link.name),
        });
        if is_native {
            let Abilities {
                rx_queues,
                tx_queues,
                zero_copy,
                ..
            } = abilities;
            self.native.push(NativePort {
                name: link.name.clone(),
                ifindex: link.index,
                slot,
                rx_queues,
                tx_queues,
                zero_copy,
            });
        }
        Ok(())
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
        limits: forward::layout::RedirectLimits::NONE,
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

fn advice(status: &PortStatus, abilities: &Abilities) -> Option<String> {
    let advice = match (
        status.attachment,
        abilities.takes_redirects,
        abilities.driver.as_deref(),
    ) {
        (Attachment::Generic, ..) => {
            "XDP runs in generic mode, which is much slower; use a card whose driver has native XDP"
        }
        _ if status.takes_redirects => return None,
        (_, None, _) => {
            "this kernel cannot tell whether the veth's peer takes redirects, so the XDP program leaves its packets to Linux; run `ethtool -K PEER gro on` and set `trust_veth_peers = true`"
        }
        (_, _, Some("veth")) => {
            "the veth's peer takes no redirects, so the XDP program leaves its packets to Linux; run `ethtool -K PEER gro on` while the peer is up"
        }
        _ => "the driver takes no redirects, so the XDP program leaves its packets to Linux",
    };
    Some(advice.to_owned())
}

fn log_change(status: &PortStatus) {
    let port = &status.name;
    match (status.attachment, &status.note) {
        (_, Some(note)) => warn!(%port, "{note}"),
        (Attachment::Missing, _) => warn!(%port, "the interface does not exist; waiting for it"),
        (Attachment::Off, _) => info!(%port, "handed to Linux until `ripwire fastpath on`"),
        _ => info!(%port, queues = status.rx_queues, "XDP runs in native mode"),
    }
}

/// Hears from the kernel when an interface may have changed.
pub struct Changes(Vec<Socket>);

impl Changes {
    pub fn subscribe() -> Result<Self, Error> {
        let links = Socket::route().doing("open netlink")?;
        links
            .subscribe(libc::RTNLGRP_LINK)
            .doing("subscribe to link changes")?;
        let abilities = Prober::open().doing("open netlink")?.into_listener();
        Ok(Self(
            [Some(links), abilities].into_iter().flatten().collect(),
        ))
    }

    /// The messages are not read, so an overflow loses nothing.
    pub fn wait(&mut self) {
        let mut sockets: Vec<_> = self
            .0
            .iter()
            .map(|socket| PollFd::new(socket, PollFlags::IN))
            .collect();
        let _interrupted = poll(&mut sockets, None);
        for socket in &mut self.0 {
            while matches!(socket.receive(|_| ()), Ok(true)) {}
        }
    }
}
