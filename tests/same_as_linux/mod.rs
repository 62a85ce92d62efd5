//! The fast path does what Linux would have done: two routers get the same frames and the same
//! changes to their kernels, and the same must leave them.

mod addresses;
mod drops;
pub mod frames;
mod guards;
mod histories;
mod in_the_vm;
mod in_zero_copy;
mod multipath;
mod offloads;
mod policy;
mod random;
mod routes;
mod stacks;
mod stacks_in_the_vm;
pub mod story;
mod totals;
pub mod twins;
mod unannounced;
mod vrfs_in_the_vm;
