//! What a card can do with XDP as it is set up now: what the kernel reports, corrected by the table of drivers.

use forward::layout::{QUEUES_PER_PORT, RedirectLimits};

use super::peer::Peer;
use crate::drivers::{Driver, RedirectSupport, STANDARD_MTU, ZeroCopySupport};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    pub driver: Option<String>,
    /// The kernel is older than 6.3 and does not say what drivers can do, so the table of drivers has.
    pub is_old_kernel: bool,
    /// Runs XDP natively, with redirects.
    pub native: bool,
    /// `None` for a veth on a kernel that cannot tell. Many drivers say yes only while a program is attached.
    pub takes_redirects: Option<bool>,
    pub takes_multi_buffer_redirects: bool,
    /// Whether it is safe is for [`Abilities::zero_copy`] to say.
    pub offers_zero_copy: bool,
    /// The most buffers of one frame in zero-copy.
    pub zero_copy_buffers: u32,
    pub mtu: u32,
    pub rx_queues: u32,
    pub tx_queues: u32,
    /// The most that `ethtool -L` allows.
    pub most_queues: u32,
    /// Whether `ethtool -L` calls the queues combined.
    pub has_combined_queues: bool,
    /// The entries of each receive ring.
    pub rx_ring: u32,
    /// A veth's other end, where that can be read.
    pub peer: Option<Peer>,
}

/// Whether workers may bind to a card in zero-copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ZeroCopy {
    Safe,
    /// Only where the configuration asks for workers.
    Doubtful(String),
    Unsafe(String),
    Absent,
}

/// What keeps a driver from native XDP, and the operator can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The largest MTU that would do.
    Mtu(u32),
    /// The most queues that would do.
    Queues(u32),
}

impl Abilities {
    /// The driver's entry in the table.
    pub fn known(&self) -> Option<&'static Driver> {
        Driver::named(self.driver.as_deref()?)
    }

    pub fn driver_name(&self) -> &str {
        self.driver.as_deref().unwrap_or("its driver")
    }

    pub fn is_veth(&self) -> bool {
        self.driver_name() == "veth"
    }

    /// Whether this is a veth whose peer does, or may, put VLAN tags beside its frames.
    pub fn peer_hides_tags(&self) -> bool {
        self.is_veth() && self.peer.is_none_or(|peer| peer.hides_tags)
    }

    /// Why XDP would only slow this veth. Its peer would give up large segments, and Linux would still forward.
    ///
    /// A peer that finishes its checksums has none to give up, and may be a router that waits for redirects too.
    pub fn is_slowed_by_xdp(&self, is_trusted: bool) -> Option<&'static str> {
        let cause = self.peer_is_unready(is_trusted);
        cause.filter(|_| self.peer.is_none_or(|peer| peer.offloads_checksums))
    }

    /// Why some of this veth's packets go to Linux.
    pub fn peer_is_unready(&self, is_trusted: bool) -> Option<&'static str> {
        match (self.peer, self.takes_redirects) {
            _ if !self.is_veth() || !self.native => None,
            (Some(peer), _) if peer.offloads_checksums => {
                Some("the veth's peer leaves checksums unfinished")
            }
            (_, Some(false)) => Some("the veth's peer takes no redirects"),
            (_, None) if !is_trusted => {
                Some("this kernel cannot tell whether the veth's peer takes redirects")
            }
            _ => None,
        }
    }

    fn support(&self) -> ZeroCopySupport {
        match self.known().map(|driver| driver.zero_copy) {
            // The kernel may be newer than the table.
            None | Some(ZeroCopySupport::None) => ZeroCopySupport::Unproven(STANDARD_MTU),
            Some(support) => support,
        }
    }

    pub fn has_multi_buffer_zero_copy(&self) -> bool {
        matches!(self.support(), ZeroCopySupport::MultiBuffer(_)) && self.zero_copy_buffers > 1
    }

    /// Whether its longest frames fill several buffers in zero-copy.
    pub fn needs_multi_buffer(&self) -> bool {
        matches!(self.support(), ZeroCopySupport::MultiBuffer(mtu) if self.mtu > mtu)
    }

    pub fn zero_copy(&self) -> ZeroCopy {
        let driver = self.driver_name();
        match self.support() {
            _ if !self.offers_zero_copy => ZeroCopy::Absent,
            ZeroCopySupport::OneBuffer(most)
            | ZeroCopySupport::MultiBuffer(most)
            | ZeroCopySupport::Unproven(most)
                if self.mtu > most && !self.has_multi_buffer_zero_copy() =>
            {
                ZeroCopy::Unsafe(format!(
                    "zero-copy on {driver} is safe only up to an MTU of {most}"
                ))
            }
            ZeroCopySupport::Unproven(_) => ZeroCopy::Doubtful(format!(
                "zero-copy on {driver} is not known to be safe; `engine = \"afxdp\"` takes it all the same"
            )),
            _ if self.rx_queues > QUEUES_PER_PORT => ZeroCopy::Doubtful(format!(
                "workers serve {QUEUES_PER_PORT} queues of a port, and it has {}",
                self.rx_queues
            )),
            _ => ZeroCopy::Safe,
        }
    }

    /// The most queues with which the driver runs native XDP.
    pub fn most_native_queues(&self) -> u32 {
        match self.known() {
            Some(driver) if driver.needs_spare_queues => self.most_queues / 2,
            _ => self.most_queues,
        }
    }

    pub fn obstacles(&self) -> Vec<Obstacle> {
        let has_xdp = |driver: &&Driver| !self.is_old_kernel || driver.linux_6_1.native;
        let Some(driver) = self.known().filter(has_xdp) else {
            return Vec::new();
        };
        let old_mtu = driver.linux_6_1.native_mtu.filter(|_| self.is_old_kernel);
        let mtu = old_mtu.or(driver.native_mtu).filter(|&mtu| self.mtu > mtu);
        let queues = Some(self.most_native_queues())
            .filter(|&most| most != 0 && self.rx_queues.max(self.tx_queues) > most)
            .filter(|_| driver.needs_spare_queues);
        (mtu.map(Obstacle::Mtu).into_iter())
            .chain(queues.map(Obstacle::Queues))
            .collect()
    }

    /// What an obstacle is, and the command that removes it from the port of this name.
    pub fn explain(&self, obstacle: Obstacle, port: &str) -> (String, String) {
        let driver = self.driver_name();
        match obstacle {
            Obstacle::Mtu(most) => (
                format!("{driver} has native XDP only up to an MTU of {most}"),
                format!("ip link set dev {port} mtu {most}"),
            ),
            Obstacle::Queues(most) => (
                format!("{driver} has native XDP only with at most half of its queues in use"),
                self.queues_command(port, most),
            ),
        }
    }

    /// For a driver that sends by CPU and has too few queues: what that means, and the remedy.
    pub fn explain_cpu_limit(&self, port: &str) -> (String, String) {
        let (driver, queues) = (self.driver_name(), self.tx_queues);
        (
            format!(
                "{driver} takes the XDP program's redirects only on CPUs below {queues}, so Linux forwards those of the others"
            ),
            format!(
                "keep the other ports' interrupts on those CPUs, or run `{}`",
                self.queues_command(port, self.most_queues)
            ),
        )
    }

    pub fn queues_command(&self, port: &str, queues: u32) -> String {
        if self.has_combined_queues {
            format!("ethtool -L {port} combined {queues}")
        } else {
            format!("ethtool -L {port} rx {queues} tx {queues}")
        }
    }

    /// On a machine whose CPUs are numbered below `cpus`. Checking costs time, so only limits that can bite are set.
    pub fn redirect_limits(&self, cpus: u32) -> RedirectLimits {
        let mut limits = RedirectLimits::NONE;
        let mut multi_buffer = self.takes_multi_buffer_redirects;
        match self.known().map(|driver| driver.redirects) {
            Some(RedirectSupport::QueuePerCpu) if self.tx_queues < cpus => {
                limits.cpus = self.tx_queues;
            }
            Some(RedirectSupport::Unpadded(shortest)) => {
                (limits.shortest_packet, multi_buffer) = (shortest, false);
            }
            _ => {}
        }
        limits.multi_buffer = (multi_buffer || self.mtu <= STANDARD_MTU).into();
        limits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn card(driver: &str, mtu: u32, queues: u32) -> Abilities {
        Abilities {
            driver: Some(driver.to_owned()),
            takes_multi_buffer_redirects: true,
            mtu,
            rx_queues: queues,
            tx_queues: queues,
            most_queues: 8,
            ..Abilities::default()
        }
    }

    #[test]
    fn drivers_that_send_by_cpu_take_no_redirect_from_a_cpu_without_a_queue() {
        for driver in ["mlx5_core", "i40e"] {
            let limits = card(driver, 1500, 4).redirect_limits(16);
            assert_eq!(
                [3, 4].map(|cpu| limits.allow(cpu, 64, false)),
                [true, false]
            );
            let enough = card(driver, 1500, 16).redirect_limits(16);
            assert_eq!(enough, RedirectLimits::NONE);
        }
        assert_eq!(
            card("ice", 9000, 4).redirect_limits(16),
            RedirectLimits::NONE
        );
    }

    #[test]
    fn bnxt_gets_no_frame_that_it_would_leave_short_or_cut() {
        let limits = card("bnxt_en", 9000, 4).redirect_limits(16);
        let frames = [(37, false), (38, false), (8000, true)];
        let allowed = frames.map(|(length, multi_buffer)| limits.allow(0, length, multi_buffer));
        assert_eq!(allowed, [false, true, false]);
    }

    #[test]
    fn cloud_cards_are_told_what_keeps_them_from_native_xdp() {
        let as_launched = [Obstacle::Mtu(3498), Obstacle::Queues(4)];
        assert_eq!(card("ena", 9001, 8).obstacles(), as_launched);
        assert_eq!(card("ena", 3498, 4).obstacles(), []);
        assert_eq!(card("gve", 1460, 5).obstacles(), [Obstacle::Queues(4)]);
    }

    #[test]
    fn an_old_kernel_has_its_own_limits() {
        let old = |driver| Abilities {
            is_old_kernel: true,
            ..card(driver, 9000, 8)
        };
        assert_eq!(card("ice", 9000, 8).obstacles(), []);
        assert_eq!(old("ice").obstacles(), [Obstacle::Mtu(3046)]);
        assert_eq!(old("gve").obstacles(), []);
    }
}
