//! The atomics and thread calls of the guard and the wait lists, swapped for loom's in its models,
//! the one way to back off, and what a sleep must leave as it was.

#[cfg(loom)]
pub(crate) use loom::{
    sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence},
    thread,
};
#[cfg(not(loom))]
pub(crate) use std::{
    sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence},
    thread,
};

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

/// A `SeqCst` fence that directly follows a read-modify-write.
///
/// On x86 that instruction is a full fence already, and a second would double the cost.
#[inline(always)]
pub(crate) fn fence_after_rmw() {
    if cfg!(all(target_arch = "x86_64", not(loom), not(miri))) {
        std::sync::atomic::compiler_fence(SeqCst);
    } else {
        fence(SeqCst);
    }
}

/// Starts to load the cache line of `address`, where the processor can be told to.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is harmless at any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    _ = address;
}

/// Pauses between looks at what another thread is doing, for longer each time. Unlike a wait list,
/// polling leaves a forked child nothing to repair.
pub(crate) struct Backoff {
    round: u32,
    last_round: u32,
}

impl Backoff {
    /// For a step that never blocks. It spins at first, and sleeps for 50 µs at most.
    #[inline]
    pub(crate) fn short() -> Self {
        Self {
            round: 0,
            last_round: 256,
        }
    }

    /// For work that may run the program's code. It never spins, and sleeps for 1 ms at most.
    pub(crate) fn long() -> Self {
        Self {
            round: 192,
            last_round: 448,
        }
    }

    #[cold]
    pub(crate) fn wait(&mut self) {
        match self.round {
            #[cfg(any(loom, cc_loom))]
            _ if true => loom::thread::yield_now(),
            ..64 => std::hint::spin_loop(),
            // The other thread has probably lost its core.
            64..256 => thread::yield_now(),
            // Yielding does nothing for a thread of lower priority.
            256..448 => std::thread::sleep(Duration::from_micros(50)),
            _ => std::thread::sleep(Duration::from_millis(1)),
        }
        self.round = self.last_round.min(self.round + 1);
    }
}

/// Waits for another thread to finish a step that never blocks.
#[inline]
pub(crate) fn wait_while(mut unfinished: impl FnMut() -> bool) {
    let mut backoff = Backoff::short();
    while unfinished() {
        backoff.wait();
    }
}

/// Runs a timed `sleep`, whose end would otherwise leave `ETIMEDOUT` in `errno`.
///
/// Ruby's threads share native threads, and one that found that value after a successful read or
/// write would raise `IO::TimeoutError` and lose the result.
pub(crate) fn keeping_errno<R>(sleep: impl FnOnce() -> R) -> R {
    let before = errno::errno();
    let result = sleep();
    errno::set_errno(before);
    result
}
