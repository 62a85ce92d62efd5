//! Word-by-word access to map entries that another process or the kernel uses at the same time.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::marker::PhantomData;

use bytemuck::Pod;

/// A map entry in shared memory.
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: every access is an atomic one to a single word, and any bit pattern is a valid `Pod`.
unsafe impl<T: Pod> Sync for Shared<T> {}

/// Names an 8-byte field of type `W` in an entry of type `T`.
#[derive(Clone, Copy)]
pub struct Word<T, W>(usize, PhantomData<fn(T) -> W>);

impl<T, W> Word<T, W> {
    pub(crate) const fn at(offset: usize) -> Self {
        assert!(size_of::<W>() == 8 && offset.is_multiple_of(8) && offset < size_of::<T>());
        Self(offset / 8, PhantomData)
    }
}

/// Declares the constants that name an entry's words.
macro_rules! words {
    ($entry:ty { $($name:ident: $word:ty = $field:ident,)* }) => {
        impl $entry {
            $(pub const $name: $crate::layout::Word<Self, $word> =
                $crate::layout::Word::at(core::mem::offset_of!(Self, $field));)*
        }
    };
}
pub(crate) use words;

impl<T: Pod> Shared<T> {
    const WORDS: usize = {
        assert!(align_of::<T>() >= 8);
        size_of::<T>() / 8
    };

    pub const fn new(entry: T) -> Self {
        Self(UnsafeCell::new(entry))
    }

    /// # Safety
    /// `entry` must stay valid for `'a`, and be touched only through `Shared`.
    #[inline(always)]
    pub unsafe fn from_ptr<'a>(entry: *mut T) -> &'a Self {
        // SAFETY: `Shared` is transparent, and the caller vouches for the memory.
        unsafe { &*entry.cast() }
    }

    /// The same words as another type.
    #[inline(always)]
    pub(crate) fn cast<U: Pod>(&self) -> &Shared<U> {
        const { assert!(size_of::<U>() == size_of::<T>() && align_of::<U>() == align_of::<T>()) };
        // SAFETY: size and alignment are the same, and any bits make either type.
        unsafe { Shared::from_ptr(self.0.get().cast()) }
    }

    #[inline(always)]
    pub fn get<W: Pod>(&self, word: Word<T, W>) -> W {
        bytemuck::must_cast(self.load_word(word.0))
    }

    #[inline(always)]
    pub fn set<W: Pod>(&self, word: Word<T, W>, value: W) {
        self.store_word(word.0, bytemuck::must_cast(value));
    }

    /// For a word whose parts have different writers.
    #[cfg(not(target_arch = "bpf"))]
    pub(crate) fn update<W: Pod>(&self, word: Word<T, W>, change: impl Fn(W) -> W) {
        use core::sync::atomic::{AtomicU64, Ordering};
        // SAFETY: as for `load_word`.
        let word = unsafe { AtomicU64::from_ptr(self.word(word.0)) };
        word.update(Ordering::AcqRel, Ordering::Acquire, |old| {
            bytemuck::must_cast(change(bytemuck::must_cast(old)))
        });
    }

    /// Copies the entry. Each word is whole, but they may be of different ages.
    #[inline(always)]
    pub fn load(&self) -> T {
        let mut entry = T::zeroed();
        for (index, word) in bytemuck::must_cast_slice_mut(core::slice::from_mut(&mut entry))
            .iter_mut()
            .enumerate()
        {
            *word = self.load_word(index);
        }
        entry
    }

    /// Writes the entry from its last word to its first, which by custom is the one that makes it valid.
    pub fn store(&self, entry: T) {
        for (index, &word) in bytemuck::must_cast_slice(core::slice::from_ref(&entry))
            .iter()
            .enumerate()
            .rev()
        {
            self.store_word(index, word);
        }
    }

    /// Adds to each word, for an entry of counters that has several writers.
    #[cfg(not(target_arch = "bpf"))]
    pub fn add(&self, entry: &T) {
        let words: &[u64] = bytemuck::must_cast_slice(core::slice::from_ref(entry));
        for (index, &word) in words.iter().enumerate().filter(|it| *it.1 != 0) {
            // SAFETY: as for `load_word`.
            unsafe { core::sync::atomic::AtomicU64::from_ptr(self.word(index)) }
                .fetch_add(word, core::sync::atomic::Ordering::Relaxed);
        }
    }

    /// An index is never out of range: the `min` costs nothing for a constant and keeps this module sound by itself.
    #[inline(always)]
    fn word(&self, index: usize) -> *mut u64 {
        self.0
            .get()
            .cast::<u64>()
            .wrapping_add(index.min(Self::WORDS - 1))
    }

    #[inline(always)]
    pub(crate) fn load_word(&self, index: usize) -> u64 {
        #[cfg(not(target_arch = "bpf"))]
        // SAFETY: the word is aligned and inside the entry, and all access to it is atomic.
        return unsafe { core::sync::atomic::AtomicU64::from_ptr(self.word(index)) }
            .load(core::sync::atomic::Ordering::Acquire);
        // BPF before Linux 6.15 has no atomic load, but an aligned load is one instruction.
        #[cfg(target_arch = "bpf")]
        // SAFETY: the word is aligned and inside the entry.
        return unsafe { self.word(index).read_volatile() };
    }

    #[inline(always)]
    pub(crate) fn store_word(&self, index: usize, value: u64) {
        #[cfg(not(target_arch = "bpf"))]
        // SAFETY: as for `load_word`.
        unsafe { core::sync::atomic::AtomicU64::from_ptr(self.word(index)) }
            .store(value, core::sync::atomic::Ordering::Release);
        #[cfg(target_arch = "bpf")]
        // SAFETY: as for `load_word`.
        unsafe {
            self.word(index).write_volatile(value);
        }
    }
}
