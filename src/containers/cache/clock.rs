//! The time for expiry, in nanoseconds from some fixed moment.

fn read(clock: libc::clockid_t) -> u64 {
    // SAFETY: all zeroes is a valid `timespec`, and the call only writes to it.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

pub(super) fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

/// The exact clock costs as much as the rest of a hit, so it is read only when `moment` is near.
pub(super) fn is_before(moment: u64) -> bool {
    #[cfg(all(target_os = "linux", not(miri)))]
    {
        /// The coarse clock is behind by a tick of the kernel, which is 10 ms at most.
        const MARGIN: u64 = 1_000_000_000;
        if read(libc::CLOCK_MONOTONIC_COARSE) + MARGIN < moment {
            return true;
        }
    }
    now() < moment
}
