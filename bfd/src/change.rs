//! When and why a session changed its state.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub at: Duration,
    pub from: State,
    pub to: State,
    pub cause: Cause,
}

/// It is saved by its position, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Opened,
    /// From a release that did not save the last change.
    Resumed,
    NeighborHeard,
    NeighborConfirmed,
    Silence,
    /// Silence, but for packets that did not pass authentication.
    Authentication,
    NeighborDown,
    /// As the neighbour's diagnostic tells.
    NeighborHeardNothing,
    NeighborShutDown,
    ShutDown,
}

impl Cause {
    pub const ALL: [Self; 10] = [
        Self::Opened,
        Self::Resumed,
        Self::NeighborHeard,
        Self::NeighborConfirmed,
        Self::Silence,
        Self::Authentication,
        Self::NeighborDown,
        Self::NeighborHeardNothing,
        Self::NeighborShutDown,
        Self::ShutDown,
    ];

    /// The word that the operator sees.
    pub fn name(self) -> &'static str {
        match self {
            Self::Opened => "opened",
            Self::Resumed => "resumed",
            Self::NeighborHeard => "neighbor_heard",
            Self::NeighborConfirmed => "neighbor_confirmed",
            Self::Silence => "silence",
            Self::Authentication => "authentication",
            Self::NeighborDown => "neighbor_down",
            Self::NeighborHeardNothing => "neighbor_heard_nothing",
            Self::NeighborShutDown => "neighbor_shut_down",
            Self::ShutDown => "shut_down",
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Opened => "the session was opened",
            Self::Resumed => "the session was taken over at a restart",
            Self::NeighborHeard => "the neighbour was heard",
            Self::NeighborConfirmed => "each end hears the other",
            Self::Silence => "the neighbour fell silent",
            Self::Authentication => "the neighbour's packets no longer pass authentication",
            Self::NeighborDown => "the neighbour declared the session down",
            Self::NeighborHeardNothing => {
                "the neighbour declared the session down, having heard nothing from here"
            }
            Self::NeighborShutDown => "the neighbour shut the session down",
            Self::ShutDown => "this router shut the session down",
        })
    }
}
