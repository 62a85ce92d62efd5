//! A family's snapshot, as the program reads it.

use core::arch::asm;

use aya_ebpf::btf_maps::Array;
use bytemuck::Pod;
use fib::Memory;
use forward::layout::{Header, Hop, PAGE, Page, SNAPSHOT_MAP_FLAGS, Snapshot};

pub type Pages = Array<Page, 1, { SNAPSHOT_MAP_FLAGS as usize }>;

/// Bytes of a snapshot in one piece, which are read with no call. Even a call that is never made costs registers.
#[derive(Clone, Copy)]
pub struct Piece<const SIZE: usize>(*const [u8; SIZE]);

impl<const SIZE: usize> Piece<SIZE> {
    /// # Safety
    /// The bytes must be a map's value, and stay as they are while the program runs.
    #[inline(always)]
    pub unsafe fn new(bytes: *const [u8; SIZE]) -> Self {
        Self(bytes)
    }

    /// For the piece that a snapshot begins with.
    #[inline(always)]
    pub fn view<'a, M>(&'a self, memory: &'a M) -> Snapshot<'a, M> {
        Snapshot {
            // SAFETY: a map's values are 8-byte aligned, these do not change, and any bits make a `Header`.
            header: unsafe { &*self.0.cast::<Header>() },
            memory,
        }
    }

    /// Likewise. In place, since reading a field is cheaper than taking it out of a word.
    #[inline(always)]
    pub fn hop(&self, leaf: u16) -> &Hop {
        self.at(Hop::offset(leaf.into()))
    }

    #[inline(always)]
    fn at<T: Pod>(&self, offset: u32) -> &T {
        const { assert!(size_of::<T>().is_power_of_two() && SIZE.is_power_of_two()) };
        // Reads are aligned to their size, so the mask changes nothing within a piece. It shows the verifier the bound.
        let mut within = offset as usize;
        // SAFETY: only arithmetic, which the compiler must not drop where it knows the piece.
        unsafe {
            asm!("{0} &= {1}", inout(reg) within, const SIZE - size_of::<T>(), options(pure, nomem, nostack))
        };
        // SAFETY: the mask keeps the value aligned and inside the piece, which does not change.
        unsafe { &*self.0.byte_add(within).cast::<T>() }
    }
}

impl<const SIZE: usize> Memory for Piece<SIZE> {
    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        Some(*self.at(offset))
    }
}

/// A snapshot of any size.
pub struct SnapshotPages {
    all: &'static Pages,
    pub first: Piece<PAGE>,
}

impl SnapshotPages {
    #[inline(always)]
    pub fn of(all: &'static Pages) -> Option<Self> {
        let first = page(all, 0)?;
        Some(Self { all, first })
    }

    /// From a first page that was found earlier. `None` if it needs later ones, and `all` is another snapshot.
    #[inline(always)]
    pub fn resume(first: Piece<PAGE>, all: &'static Pages) -> Option<Self> {
        let needs_all = first.view(&first).header.length > PAGE as u64;
        (!needs_all || page(all, 0)?.0 == first.0).then_some(Self { all, first })
    }

    #[inline(always)]
    pub fn view(&self) -> Snapshot<'_, Self> {
        self.first.view(self)
    }
}

#[inline(always)]
fn page(all: &'static Pages, number: u32) -> Option<Piece<PAGE>> {
    // SAFETY: a snapshot is frozen.
    (all.get_ptr(number)).map(|page| unsafe { Piece::new(page) })
}

impl Memory for SnapshotPages {
    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        match offset / PAGE as u32 {
            0 => self.first,
            later => {
                core::hint::cold_path();
                page(self.all, later)?
            }
        }
        .read(offset)
    }
}
