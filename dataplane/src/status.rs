//! What the dataplane process says of itself.

use serde::{Deserialize, Serialize};

use crate::Engine;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub pid: u32,
    /// The engine that forwards now, so never `Auto`.
    pub engine: Engine,
    /// Why no workers run although the configuration allows them.
    pub engine_note: Option<String>,
    pub zero_copy: bool,
    pub program_id: u32,
    pub ports: Vec<PortStatus>,
    pub workers: Vec<WorkerStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Attachment {
    Native,
    Generic,
    /// Handed to Linux by `ripwire fastpath off`.
    Off,
    /// There is no such interface now.
    Missing,
    /// Left to Linux, for the reason in the note.
    Linux,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortStatus {
    pub name: String,
    /// The configured interfaces that it carries: itself, or its VLANs.
    pub interfaces: Vec<String>,
    pub ifindex: Option<u32>,
    pub attachment: Attachment,
    pub driver: Option<String>,
    pub rx_queues: u32,
    pub takes_redirects: bool,
    /// What keeps the port from full speed, with the remedy.
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerStatus {
    pub cpu: usize,
    /// As `PORT:QUEUE`.
    pub queues: Vec<String>,
    pub huge_pages: bool,
    /// The size of its UMEMs.
    pub frames: usize,
    /// Frames that are neither free nor in a ring. Anything but zero is a fault.
    pub frames_leaked: usize,
}
