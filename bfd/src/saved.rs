//! What a successor needs of the sessions that are up. It holds no secret.
//!
//! The bytes are [`MAGIC`], the time, each session's [`Saved`] and each session's [`Supplement`], in
//! postcard's encoding. The first release writes no supplements, and reads past them.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU32};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Change, Packet, Peer};

/// Any change but an addition at the end needs a new number here.
const MAGIC: &[u8] = b"ripwire bfd 1\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the saved BFD state is damaged, or of another version")]
pub struct ResumeError;

#[derive(Serialize, Deserialize)]
pub struct Saved {
    pub peer: Peer,
    pub discriminator: NonZeroU32,
    pub source: IpAddr,
    pub transmit_interval: Duration,
    pub multiplier: NonZeroU8,
    /// In microseconds, as on the wire.
    pub advertised_tx: u32,
    pub advertised_rx: u32,
    pub remote: Packet,
    pub failures: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Supplement {
    pub receive_interval: Duration,
    pub last_change: Change,
    pub last_failure: Option<Change>,
    pub sequence_sent: u32,
    /// The least time between later numbers, unless the process was about to end.
    pub sequence_pace: Option<Duration>,
    pub sequence_heard: Option<u32>,
}

pub fn write(now: Duration, sessions: impl Iterator<Item = (Saved, Supplement)>) -> Vec<u8> {
    let (saved, supplements): (Vec<_>, Vec<_>) = sessions.unzip();
    postcard::to_extend(&(now, saved, supplements), MAGIC.to_vec())
        .expect("a vector takes any value")
}

pub fn read(
    bytes: &[u8],
) -> Result<(Duration, impl Iterator<Item = (Saved, Option<Supplement>)>), ResumeError> {
    let bytes = bytes.strip_prefix(MAGIC).ok_or(ResumeError)?;
    let ((saved_at, saved), rest): ((Duration, Vec<Saved>), _) =
        postcard::take_from_bytes(bytes).map_err(|_| ResumeError)?;
    let supplements: Vec<Supplement> = match rest {
        [] => Vec::new(),
        rest => postcard::from_bytes(rest).map_err(|_| ResumeError)?,
    };
    let mut supplements = supplements.into_iter();
    Ok((
        saved_at,
        saved.into_iter().map(move |it| (it, supplements.next())),
    ))
}
