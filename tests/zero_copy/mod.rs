//! AF_XDP in zero-copy, on the emulated cards of `cargo xtask vm --machine current`.

pub mod cards;
mod changes;
mod overload;
mod restarts;
mod rig;
mod sizes;
pub mod sockets;
mod vlans;
mod workers;

/// Turns each `fn name(model: Model) -> Result<()>` into the tests `name::igb` and `name::virtio`.
macro_rules! on_both_cards {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use $crate::zero_copy::cards::Model;

            #[test]
            #[ignore = "needs cargo xtask vm"]
            fn igb() -> ::lab::Result<()> {
                super::$name(Model::Igb)
            }

            #[test]
            #[ignore = "needs cargo xtask vm"]
            fn virtio() -> ::lab::Result<()> {
                super::$name(Model::Virtio)
            }
        }
    )+};
}
pub(crate) use on_both_cards;
