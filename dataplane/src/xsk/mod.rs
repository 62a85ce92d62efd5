//! AF_XDP sockets that share one UMEM.
//!
//! A frame is either in the [`Pool`], in the kernel's hands, or a [`forward::Buffer`] that moves by value from
//! [`Socket::receive`] to [`Socket::transmit`] or [`Pool::recycle`]. So no frame can be in two rings.

mod ring;
mod socket;
mod umem;

pub use socket::{Mode, RX_FRAMES, Socket, TX_FRAMES};
pub use umem::{Pool, Umem};
