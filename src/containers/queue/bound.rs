//! Keeps a bounded queue within its maximum.

use std::sync::atomic::Ordering::*;

use crossbeam_utils::CachePadded;

use crate::primitives::AtomicU64;

/// The queue's length, counted as `entered - left` so that each side writes its own cache line.
///
/// The counters guard no data (the rings publish the items), so they need no ordering among
/// themselves. The wait list's fences order them against a pusher that is going to sleep.
pub(super) struct Bound {
    max: usize,
    pushers: CachePadded<Pushers>,
    left: CachePadded<AtomicU64>,
}

struct Pushers {
    entered: AtomicU64,
    /// Some earlier value of `left + max`: up to here there is room without looking.
    limit: AtomicU64,
}

impl Bound {
    pub(super) fn new(max: usize, len: usize) -> Box<Self> {
        assert!(max > 0, "a queue's maximum must be positive");
        let pushers = Pushers {
            entered: AtomicU64::new(len as u64),
            limit: AtomicU64::new(0),
        };
        Box::new(Self {
            max,
            pushers: pushers.into(),
            left: AtomicU64::new(0).into(),
        })
    }

    pub(super) fn max(&self) -> usize {
        self.max
    }

    /// Takes room for up to `wanted` items, and returns for how many.
    #[inline]
    pub(super) fn reserve(&self, wanted: usize) -> usize {
        let Pushers { entered, limit } = &*self.pushers;
        let mut seen = entered.load(Relaxed);
        loop {
            let mut room = limit.load(Relaxed).saturating_sub(seen);
            if room < wanted as u64 {
                let fresh = self.left.load(Relaxed).saturating_add(self.max as u64);
                limit.store(fresh, Relaxed);
                room = fresh.saturating_sub(seen);
            }
            let granted = room.min(wanted as u64);
            if granted == 0 {
                return 0;
            }
            match entered.compare_exchange(seen, seen + granted, Relaxed, Relaxed) {
                Ok(_) => return granted as usize,
                Err(now) => seen = now,
            }
        }
    }

    /// Gives back the room of `count` items.
    #[inline]
    pub(super) fn release(&self, count: usize) {
        self.left.fetch_add(count as u64, Relaxed);
    }
}
