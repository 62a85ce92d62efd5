//! Tuning of the C library's allocator.

/// Has every large block go back to the kernel when it is freed. By default glibc does so only
/// until the first is freed, and then keeps such blocks in each thread's heap.
#[allow(unsafe_code)]
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    {
        const LARGE: libc::c_int = 64 * 1024;
        // SAFETY: takes no pointer, and glibc locks its heap for the change.
        unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE) };
    }
}
