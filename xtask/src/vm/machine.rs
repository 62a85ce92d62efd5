//! The machines, and the tests that each one runs.

use clap::ValueEnum;

/// Both engines, the comparison with Linux, the firewall's program, the sandbox and restarts.
const ON_ARM64: &[&str] = &[
    "commands::confinement::every_thread_is_unprivileged_and_filtered",
    "end_to_end::a_first_packet",
    "faults::processes::kills_and_a_restart_go_unnoticed::xdp",
    "firewall::flows_frames::translated_frames_are_linuxs",
    "firewall::stateless::rules_hold_from_the_first_packet::xdp",
    "same_as_linux::in_the_vm::vlans",
];

/// Jumbo frames depend on the size of a page. They need a newer kernel than 6.1, and so does handing sockets over.
const WITH_LARGE_PAGES: &[&str] = &[
    "commands::confinement::every_thread_is_unprivileged_and_filtered",
    "end_to_end::a_first_packet_to_an_unresolved_neighbor_arrives::xdp",
    "faults::processes::kills_and_a_restart_go_unnoticed::afxdp",
    "jumbo::jumbo_frames_take_the_fast_path",
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Machine {
    /// The kernel of this Debian release, with virtio-net cards
    Stable,
    /// A current kernel, with igb and virtio-net cards that do zero-copy
    Current,
    /// The kernel of this Debian release, on arm64
    Arm64,
    /// A current kernel with pages of 16 KiB, on arm64
    #[value(name = "arm64-16k")]
    Arm64LargePages,
}

impl Machine {
    /// The others need a build of their own, so they boot only when they are named.
    pub const USUAL: [Self; 2] = [Self::Stable, Self::Current];

    pub fn name(self) -> &'static str {
        match self {
            Self::Stable => "stable",
            Self::Current => "current",
            Self::Arm64 => "arm64",
            Self::Arm64LargePages => "arm64-16k",
        }
    }

    pub fn is_arm64(self) -> bool {
        matches!(self, Self::Arm64 | Self::Arm64LargePages)
    }

    /// False for a test that is written for another machine.
    pub fn can_run(self, test: &str) -> bool {
        if test.contains("zero_copy::") {
            self == Self::Current
        } else {
            self == Self::Stable || !test.starts_with("vm::")
        }
    }

    /// What it runs when no test is named.
    pub fn own_tests(self) -> &'static [&'static str] {
        match self {
            Self::Stable => &["vm::", "in_the_vm"],
            Self::Current => &["zero_copy::"],
            Self::Arm64 => ON_ARM64,
            Self::Arm64LargePages => WITH_LARGE_PAGES,
        }
    }
}
