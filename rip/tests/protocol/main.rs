//! One router on a simulated clock, among neighbours whose packets the tests write.

mod bursts;
mod captures;
mod classful;
mod convergence;
mod demand;
mod input;
mod keys;
mod link_options;
mod originating;
mod output;
mod packets;
mod policy;
mod preference;
mod properties;
mod requests;
mod restart;
mod rig;
mod rules;
mod scale;
mod seeing;
mod simulator;
