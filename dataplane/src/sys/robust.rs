//! Has the kernel mark a worker's queues the moment that its thread dies, even by `kill -9`.

use std::mem::offset_of;
use std::ptr::{from_ref, null};
use std::sync::atomic::{AtomicU64, Ordering};

use forward::layout::{Queue, Shared, Worker};

/// `struct robust_list_head`.
#[repr(C)]
struct Head {
    first: AtomicU64,
    futex_offset: isize,
    pending: usize,
}

/// The calling thread's claim to some queues, as a list of robust futexes. Dropping it marks them too.
pub struct RobustList<'a> {
    queues: Vec<&'a Shared<Queue>>,
    _head: Box<Head>,
    /// The C library's own list. A raw pointer also keeps the claim on its thread.
    earlier: *const Head,
}

impl<'a> RobustList<'a> {
    /// Each queue comes with the longest frame that its socket takes in several buffers. Where the kernel refuses the
    /// list, a dead worker is noticed as a stuck one is.
    pub fn new(queues: &[(&'a Shared<Queue>, u32)]) -> Self {
        let (futex, link) = (offset_of!(Queue, worker), offset_of!(Queue, robust_list));
        let head = Box::new(Head {
            first: AtomicU64::new(0),
            futex_offset: futex as isize - link as isize,
            pending: 0,
        });
        let thread = rustix::thread::gettid().as_raw_pid() as u32;
        let mut next = from_ref(&*head) as u64;
        for &(queue, longest_multi_buffer) in queues {
            let worker = Worker {
                thread,
                longest_multi_buffer,
            };
            queue.set(Queue::WORKER, worker);
            queue.set(Queue::ROBUST_LIST, next);
            next = from_ref(queue) as u64 + link as u64;
        }
        head.first.store(next, Ordering::Release);

        let (mut earlier, mut length) = (null::<Head>(), 0usize);
        // SAFETY: the kernel writes one pointer and one length. It reads the list only when this thread ends, and
        // `drop` takes the list back before its memory goes.
        unsafe {
            let (earlier, length) = (&raw mut earlier, &raw mut length);
            libc::syscall(libc::SYS_get_robust_list, 0, earlier, length);
            libc::syscall(libc::SYS_set_robust_list, &*head, size_of::<Head>());
        }
        Self {
            queues: queues.iter().map(|&(queue, _)| queue).collect(),
            _head: head,
            earlier,
        }
    }
}

impl Drop for RobustList<'_> {
    fn drop(&mut self) {
        for queue in &self.queues {
            queue.set(Queue::WORKER, Worker::DEAD);
        }
        // SAFETY: this is the list that the thread had before, or none.
        unsafe { libc::syscall(libc::SYS_set_robust_list, self.earlier, size_of::<Head>()) };
    }
}
