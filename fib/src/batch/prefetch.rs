//! The processor's hint to fetch a cache line, for which stable Rust has no portable function.

#![allow(unsafe_code)]

/// Starts to fetch the line at `offset`, which may lie outside `bytes`.
#[inline(always)]
pub fn prefetch(bytes: &[u8], offset: u32) {
    let line = bytes.as_ptr().wrapping_add(offset as usize);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it faults on no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 has the instruction. It faults on no address, and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) line, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = line;
}
