//! AF_XDP sockets that share one UMEM.
//!
//! A frame is either in the [`FramePool`], in the kernel's hands, or a [`forward::Buffer`] that moves by value from
//! [`Socket::receive`] to [`Socket::transmit`] or [`FramePool::recycle`]. So no frame can be in two rings.
//!
//! The UMEM's own memory says which ring holds each frame. Another process can therefore go on with the same sockets,
//! at whatever instruction this one was killed.

mod bind;
mod ring;
mod socket;
mod stand_in;
mod umem;

pub use bind::{BindOptions, Binding, Mode, is_queue_busy};
pub use socket::{MAX_BUFFERS, Socket};
pub use stand_in::Driver;
pub use umem::{FramePool, MAX_SOCKETS, Umem};
