//! What all workers share, and only read.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::hand_over::HandOver;
use super::snapshots::Snapshots;
use crate::Maps;
use crate::tracer::Tracer;

pub struct SharedState {
    pub maps: Arc<Maps>,
    pub snapshots: Arc<ArcSwap<Snapshots>>,
    pub tracer: Arc<Tracer>,
    pub hand_over: HandOver,
}
