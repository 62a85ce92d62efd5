//! Namespaces, veth links and UDP traffic. The router links this for its demo, so what only tests
//! and benchmarks need belongs in `ripwire-lab`.
//!
//! A lab needs no other program and has no link to the machine's network. Its namespaces have no
//! names, and its files and pins are on private mounts, so nothing outlives its process.
//!
//! ```no_run
//! # use ripwire_lab_core::{Lab, Stream, link};
//! let lab = Lab::new()?;
//! let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
//! let (near, far) = link((&alice, "eth0"), (&bob, "eth0"))?;
//! near.add_address("10.0.0.1/24")?;
//! far.add_address("10.0.0.2/24")?;
//!
//! let stream = Stream::start(&alice, &bob, "10.0.0.2".parse()?)?;
//! stream.wait_for(100)?;
//! assert_eq!(stream.finish()?.lost, 0);
//! # anyhow::Ok(())
//! ```

pub mod circuit;
mod lab;
mod link;
mod node;
mod plan;
mod process;
mod reaper;
mod ripwire;
mod route;
mod setup;
pub mod sys;
mod traffic;
mod wait;

pub use anyhow::Result;
pub use ipnet::IpNet;
pub use rustix::process::{Pid, Signal};

pub use lab::Lab;
pub use link::{End, Mac, Port, Veth, link};
pub use node::Node;
pub use plan::{Family, attach_host, join};
pub use process::{Process, stdout_of};
pub use ripwire::{Counted, Ripwire, Role};
pub use route::{Deletions, Route};
pub use traffic::*;
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
