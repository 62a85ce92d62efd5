//! The control packet (RFC 5880 section 4.1). Intervals are in microseconds.
//!
//! ```text
//! 0                    1              2            3        4    8      12   16   20     24
//! | version diagnostic | state PFCADM | multiplier | length | my | your | tx | rx | echo |
//! ```

use std::num::{NonZeroU8, NonZeroU32};

use serde::{Deserialize, Serialize};

use crate::Reason;

/// Where these bytes are.
pub const FLAGS: usize = 1;
pub const LENGTH: usize = 3;

const VERSION: u8 = 1;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
pub const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    AdminDown,
    Down,
    Init,
    Up,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::AdminDown => "admin-down",
            Self::Down => "down",
            Self::Init => "init",
            Self::Up => "up",
        }
    }
}

/// Why a session last went down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic(u8);

impl Diagnostic {
    pub const NONE: Self = Self(0);
    pub const DETECTION_TIME_EXPIRED: Self = Self(1);
    pub const NEIGHBOR_SIGNALED_DOWN: Self = Self(3);
    pub const ADMINISTRATIVELY_DOWN: Self = Self(7);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    pub diagnostic: Diagnostic,
    pub state: State,
    pub poll: bool,
    /// The answer to a Poll.
    pub is_final: bool,
    /// The sender wants no periodic packets while the session is up.
    pub demand: bool,
    pub multiplier: NonZeroU8,
    pub my_discriminator: NonZeroU32,
    pub your_discriminator: Option<NonZeroU32>,
    pub desired_min_tx: u32,
    /// 0: the sender wants no periodic packets at all.
    pub required_min_rx: u32,
}

impl Packet {
    /// Without an authentication section.
    pub const SIZE: usize = 24;

    /// Makes every check of section 6.8.6 that needs no session and no key.
    pub fn parse(bytes: &[u8]) -> Result<Self, Reason> {
        let (&[[first, flags, multiplier, length], my, your, tx, rx, _, ..], _) = bytes.as_chunks()
        else {
            return Err(Reason::BadLength);
        };
        if first >> 5 != VERSION {
            return Err(Reason::BadVersion);
        }
        if !(Self::SIZE..=bytes.len()).contains(&length.into()) {
            return Err(Reason::BadLength);
        }
        if flags & MULTIPOINT != 0 {
            return Err(Reason::Multipoint);
        }
        let discriminator = |field| NonZeroU32::new(u32::from_be_bytes(field));
        let state =
            [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)];
        if discriminator(your).is_none() && matches!(state, State::Init | State::Up) {
            return Err(Reason::BadDiscriminator);
        }
        Ok(Self {
            diagnostic: Diagnostic(first & 0x1f),
            state,
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            multiplier: NonZeroU8::new(multiplier).ok_or(Reason::BadMultiplier)?,
            my_discriminator: discriminator(my).ok_or(Reason::BadDiscriminator)?,
            your_discriminator: discriminator(your),
            desired_min_tx: u32::from_be_bytes(tx),
            required_min_rx: u32::from_be_bytes(rx),
        })
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let flag = |set, bit| if set { bit } else { 0 };
        let flags = flag(self.poll, POLL) | flag(self.is_final, FINAL) | flag(self.demand, DEMAND);
        let header = [
            VERSION << 5 | self.diagnostic.0 & 0x1f,
            (self.state as u8) << 6 | flags,
            self.multiplier.get(),
            Self::SIZE as u8,
        ];
        let words = [
            u32::from_be_bytes(header),
            self.my_discriminator.get(),
            self.your_discriminator.map_or(0, NonZeroU32::get),
            self.desired_min_tx,
            self.required_min_rx,
            0,
        ];
        std::array::from_fn(|index| words[index / 4].to_be_bytes()[index % 4])
    }
}
