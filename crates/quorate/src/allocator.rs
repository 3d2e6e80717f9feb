//! The program's allocator. A request is many small allocations, and a checkpoint frees them on
//! another thread.

use libmimalloc_sys::{mi_option_set, mi_option_t};

/// Its number in `mimalloc.h`. The crate has no name for it.
const PURGE_DELAY: mi_option_t = 15;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// By default freed memory is held for a second, which under load is a third of a node's. With much
/// less than this, large values cost page faults instead. Call it before there is a second thread.
pub(crate) fn release_sooner() {
    // SAFETY: it stores a number, which no other thread is reading.
    unsafe { mi_option_set(PURGE_DELAY, 250) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_whose_default_is_a_second() {
        // SAFETY: it reads a number, which no test writes.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) }, 1000);
    }
}
