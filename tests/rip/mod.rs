//! RIP and RIPng over real sockets, against BIRD, FRR and a neighbour whose packets are scripted.

mod demand;
mod hostile;
pub mod keys;
mod links;
mod options;
mod paths;
mod policy;
mod preference;
mod query;
mod restart;
mod scale;
pub mod scripted;
pub mod star;
mod versions;

/// Turns each `fn name(daemon: Daemon) -> Result<()>` into the tests `name::bird` and `name::frr`.
macro_rules! with_both_peers {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn bird() -> ::lab::Result<()> {
                $crate::support::require!("birdc", "ip", "nft");
                super::$name(::lab::Daemon::Bird)
            }

            #[test]
            fn frr() -> ::lab::Result<()> {
                $crate::support::require!("vtysh", "ip", "nft");
                super::$name(::lab::Daemon::Frr)
            }
        }
    )+};
}
pub(crate) use with_both_peers;
