//! A lane is one UMEM with its sockets: one queue of every port to send on, and the queues that it receives from.
//!
//! Lanes depend only on the cards, and any worker can run any lane. So a change of workers binds nothing anew.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};

use super::cpus::on_cpu;
use super::plan::LanePlan;
use crate::SocketStore;
use crate::error::{Doing, Error};
use crate::xsk::{BindOptions, Binding, MAX_SOCKETS, Mode, Socket, Umem, is_queue_busy};

/// A queue stays busy after its last socket has closed, while the driver resets it and the queues before it.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const BUSY_RETRY: Duration = Duration::from_millis(10);
/// Changes with [`Stored`], [`StoredSocket`], the rings' sizes or the UMEM's ownership table.
/// Lanes in another format are bound anew.
const STORED_FORMAT: u32 = 1;

#[derive(Debug)]
pub struct Lane {
    /// That of the queues which it sends on.
    pub number: u32,
    pub options: BindOptions,
    pub sockets: Vec<Socket>,
    pub umem: Umem,
}

/// A lane in the store, followed by its sockets. The files are the UMEM and the sockets.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Stored {
    format: u32,
    number: u32,
    zero_copy: u16,
    multi_buffer: u16,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredSocket {
    binding: Binding,
    number: u32,
}

impl Lane {
    /// Without sockets as yet.
    pub fn new(plan: &LanePlan, options: BindOptions) -> Result<Self, Error> {
        let allocate = || Umem::new(plan.frames + plan.spare_frames).doing("allocate a UMEM");
        Ok(Self {
            number: plan.number,
            options,
            sockets: Vec::new(),
            umem: on_cpu(plan.cpu, allocate)?,
        })
    }

    /// Closes the sockets that the plan has no use for. `None` when the lane has to be made anew.
    pub fn trim_to(mut self, plan: &LanePlan, options: BindOptions) -> Option<Self> {
        let (kept, surplus): (Vec<_>, Vec<_>) = self.sockets.drain(..).partition(|socket| {
            let serves = |wanted| can_serve(socket.binding(), wanted);
            plan.bindings().any(serves) && socket.kick_rx()
        });
        self.sockets = kept;
        let frames_of = |wanted| self.serving(wanted).unwrap_or(wanted).frames();
        let frames = plan.bindings().map(frames_of).sum::<usize>() + LanePlan::FRAMES_IN_HAND;
        if self.options != options || self.sockets.is_empty() || frames > self.umem.capacity() {
            return None;
        }

        let closed: Vec<_> = (surplus.into_iter())
            .map(|socket| (socket.number(), socket.binding()))
            .collect();
        for (number, binding) in closed {
            // Until then the card may still write to the frames.
            if options.mode == Mode::ZeroCopy {
                await_release(binding).ok()?;
            }
            self.umem.pool().reclaim(number);
        }
        Some(self)
    }

    fn serving(&self, wanted: Binding) -> Option<Binding> {
        (self.sockets.iter().map(Socket::binding)).find(|&bound| can_serve(bound, wanted))
    }

    /// Binds the sockets that it lacks.
    pub fn complete(&mut self, plan: &LanePlan) -> Result<(), Error> {
        for (port, binding) in &plan.sockets {
            if self.serving(*binding).is_some() {
                continue;
            }
            let action = format!("open an AF_XDP socket on {port} queue {}", binding.queue);
            let number = (0..MAX_SOCKETS as u8)
                .find(|&number| self.sockets.iter().all(|it| it.number() != number))
                .ok_or(io::ErrorKind::QuotaExceeded)
                .doing(&action)?;
            let (mut pool, sibling) = (self.umem.pool(), self.sockets.first());
            let socket =
                until_free(|| Socket::bind(&mut pool, sibling, number, *binding, self.options));
            self.sockets.push(socket.doing(&action)?);
        }
        Ok(())
    }

    pub fn save(&self, store: &SocketStore) -> io::Result<()> {
        let head = Stored {
            format: STORED_FORMAT,
            number: self.number,
            zero_copy: (self.options.mode == Mode::ZeroCopy).into(),
            multi_buffer: self.options.multi_buffer.into(),
        };
        let mut description = bytemuck::bytes_of(&head).to_vec();
        let mut files = vec![self.umem.as_fd()];
        for socket in &self.sockets {
            description.extend(bytemuck::bytes_of(&StoredSocket {
                binding: socket.binding(),
                number: socket.number().into(),
            }));
            files.push(socket.as_fd());
        }
        store.put(&description, &files)
    }

    /// The lane that an earlier process saved. `overtaken` hears of the received frames that each socket had to drop.
    pub fn resume(
        description: &[u8],
        files: Vec<OwnedFd>,
        mut overtaken: impl FnMut(Binding, u64),
    ) -> io::Result<Self> {
        let unknown = || io::Error::other("another version of ripwire stored them");
        let (head, sockets) =
            (description.split_at_checked(size_of::<Stored>())).ok_or_else(unknown)?;
        let head: Stored = bytemuck::pod_read_unaligned(head);
        let sockets = sockets.chunks_exact(size_of::<StoredSocket>());
        if head.format != STORED_FORMAT || files.len() != 1 + sockets.len() {
            return Err(unknown());
        }
        let options = BindOptions {
            mode: [Mode::Copy, Mode::ZeroCopy][usize::from(head.zero_copy != 0)],
            multi_buffer: head.multi_buffer != 0,
        };
        let mut files = files.into_iter();
        let mut umem = Umem::open(files.next().ok_or_else(unknown)?)?;
        let mut pool = umem.pool();
        let resume = |(stored, file)| {
            let StoredSocket { binding, number } = bytemuck::pod_read_unaligned(stored);
            let (socket, dropped) =
                Socket::resume(file, &mut pool, number as u8, binding, options)?;
            overtaken(binding, dropped);
            Ok(socket)
        };
        let sockets = sockets.zip(files).map(resume).collect::<io::Result<_>>()?;
        Ok(Self {
            number: head.number,
            options,
            sockets,
            umem,
        })
    }
}

/// Another backlog is no reason to reset a queue.
fn can_serve(bound: Binding, wanted: Binding) -> bool {
    (bound.ifindex, bound.queue) == (wanted.ifindex, wanted.queue)
        && bound.card_frames >= wanted.card_frames
        && (bound.tx_frames != 0) == (wanted.tx_frames != 0)
}

/// Waits until the driver has let go of a socket that was closed.
pub fn await_release(binding: Binding) -> io::Result<()> {
    until_free(|| match is_queue_busy(binding.ifindex, binding.queue)? {
        true => Err(io::ErrorKind::ResourceBusy.into()),
        false => Ok(()),
    })
}

fn until_free<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match attempt() {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                std::thread::sleep(BUSY_RETRY)
            }
            outcome => return outcome,
        }
    }
}
