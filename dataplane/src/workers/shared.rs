//! What all workers share, and only read.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::handoff_tap::HandoffTap;
use super::snapshots::Snapshots;
use crate::Maps;
use crate::maps::WorkerTables;
use crate::tracer::Tracer;

pub struct SharedState {
    pub maps: Arc<Maps>,
    pub tables: WorkerTables,
    pub snapshots: Arc<ArcSwap<Snapshots>>,
    pub tracer: Arc<Tracer>,
    pub handoff_tap: HandoffTap,
}
