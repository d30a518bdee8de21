//! Hints to the processor's cache.

pub const LINE_LEN: usize = 64;

/// Starts loading the cache line that holds `value`, and does not wait for it. This does nothing
/// on processors other than x86-64.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_address(std::ptr::from_ref(value).addr());
}

/// Like [`prefetch`], for memory that we may not refer to.
#[inline(always)]
pub fn prefetch_address(address: usize) {
    let pointer = std::ptr::without_provenance::<i8>(address);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and with any address it changes nothing that a
    // program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(pointer);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = pointer;
}
