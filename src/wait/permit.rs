//! `thread::park` and `unpark` on one word, for macOS.
//!
//! There, std parks a thread on a kernel semaphore, which a forked child doesn't inherit: the
//! thread that forked could never sleep again. Waiting on an address leaves nothing to inherit.

use std::{
    sync::atomic::{AtomicU32, Ordering::*},
    time::Duration,
};

const EMPTY: u32 = 0;
const GIVEN: u32 = 1;
const ASLEEP: u32 = 2;

/// One thread parks on it, and any may unpark that.
#[derive(Default)]
pub(super) struct Permit(AtomicU32);

impl Permit {
    /// Uses up the permit, or sleeps until there is one. It may return early.
    pub(super) fn park(&self, timeout: Option<Duration>) {
        // Relaxed: the swap below orders what follows.
        if (self.0.compare_exchange(EMPTY, ASLEEP, Relaxed, Relaxed)).is_ok() {
            // Rounded up, since zero would mean for ever.
            let micros = |left: Duration| (left.as_micros() + 1).try_into().unwrap_or(u32::MAX);
            kernel::sleep_while(&self.0, ASLEEP, timeout.map_or(0, micros));
        }
        // Acquire: see what was written before the permit was given.
        self.0.swap(EMPTY, Acquire);
    }

    /// It takes no lock, so a signal handler may call it.
    pub(super) fn unpark(&self) {
        // Release: pairs with `park`.
        if self.0.swap(GIVEN, Release) == ASLEEP {
            kernel::wake(&self.0);
        }
    }
}

/// What libc++ builds `atomic::wait` on. The documented form needs macOS 14.4.
#[cfg(target_vendor = "apple")]
mod kernel {
    use std::{ffi::c_int, sync::atomic::AtomicU32};

    /// `UL_COMPARE_AND_WAIT | ULF_NO_ERRNO`
    const OPERATION: u32 = 0x0100_0001;

    unsafe extern "C" {
        fn __ulock_wait(operation: u32, word: *mut u32, value: u64, micros: u32) -> c_int;
        fn __ulock_wake(operation: u32, word: *mut u32, value: u64) -> c_int;
    }

    pub(super) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
        // SAFETY: the kernel only reads the word, which outlives the call.
        unsafe { __ulock_wait(OPERATION, word.as_ptr(), value.into(), micros) };
    }

    pub(super) fn wake(word: &AtomicU32) {
        // SAFETY: the kernel uses only its address.
        unsafe { __ulock_wake(OPERATION, word.as_ptr(), 0) };
    }
}

/// Linux's form of the same two calls, so that the tests run the permit there too.
#[cfg(target_os = "linux")]
mod kernel {
    use std::sync::atomic::AtomicU32;

    use libc::{FUTEX_WAIT, FUTEX_WAKE, SYS_futex, syscall, timespec};

    pub(super) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
        let time = timespec {
            tv_sec: (micros / 1_000_000).into(),
            tv_nsec: (micros % 1_000_000 * 1000).into(),
        };
        let timeout = (micros > 0).then_some(&time);
        let timeout = timeout.map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the kernel only reads the word and the time, which outlive the call.
        unsafe { syscall(SYS_futex, word.as_ptr(), FUTEX_WAIT, value, timeout) };
    }

    pub(super) fn wake(word: &AtomicU32) {
        // SAFETY: the kernel uses only its address.
        unsafe { syscall(SYS_futex, word.as_ptr(), FUTEX_WAKE, 1) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sleep_ends_with_a_permit_or_on_time() {
        let permit = Permit::default();
        permit.unpark();
        permit.park(None);
        for micros in [0, 1, 1500] {
            permit.park(Some(Duration::from_micros(micros)));
        }
        std::thread::scope(|scope| {
            for timeout in [None, Some(Duration::MAX)] {
                let permit = &permit;
                let sleeper = scope.spawn(move || permit.park(timeout));
                crate::primitives::wait_while(|| permit.0.load(Relaxed) != ASLEEP);
                permit.unpark();
                sleeper.join().unwrap();
                assert_eq!(permit.0.load(Relaxed), EMPTY);
            }
        });
    }

    #[test]
    fn no_wake_up_is_lost() {
        let (permits, turn) = (<[Permit; 2]>::default(), AtomicU32::new(0));
        let play = |me: u32| {
            for mine in (me..2000).step_by(2) {
                while turn.load(Relaxed) != mine {
                    permits[me as usize].park(None);
                }
                turn.store(mine + 1, Relaxed);
                permits[1 - me as usize].unpark();
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| play(0));
            play(1);
        });
        assert_eq!(turn.load(Relaxed), 2000);
    }
}
