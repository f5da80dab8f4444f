//! A count of permits that callers take and give back.

use std::sync::atomic::Ordering::*;

use crate::{primitives::AtomicI64, wait::WaitList};

/// A change that would take a count out of the range of `i64`. The count is as it was.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Overflow;

pub(crate) struct Semaphore {
    /// Below zero after `reduce`. Every change is AcqRel: taking a permit sees all that was done
    /// before any was released.
    available: AtomicI64,
    /// Those who want one permit, so that a release knows how many to wake.
    for_one: WaitList,
    /// The rest. All are woken, since the first may need more than there is and the second not.
    for_several: WaitList,
}

impl Semaphore {
    pub(crate) fn new(permits: i64) -> Self {
        Self {
            available: AtomicI64::new(permits),
            for_one: WaitList::default(),
            for_several: WaitList::default(),
        }
    }

    pub(crate) fn available(&self) -> i64 {
        // Acquire: as for a change.
        self.available.load(Acquire)
    }

    pub(crate) fn has(&self, permits: u64) -> bool {
        left_after(self.available(), permits).is_some()
    }

    /// Takes all of `permits` or none.
    #[inline]
    pub(crate) fn try_acquire(&self, permits: u64) -> bool {
        self.change(|count| left_after(count, permits)).is_ok()
    }

    #[inline]
    pub(crate) fn release(&self, permits: u64) -> Result<(), Overflow> {
        self.change(|count| count.checked_add_unsigned(permits))?;
        let count = usize::try_from(permits).unwrap_or(usize::MAX);
        self.for_one.notify_after_rmw(count);
        self.for_several.notify_after_rmw(usize::MAX);
        Ok(())
    }

    /// Takes `permits` whether they are there or not.
    pub(crate) fn reduce(&self, permits: u64) -> Result<(), Overflow> {
        self.change(|count| count.checked_sub_unsigned(permits))
            .map(drop)
    }

    /// Sets the count to zero, and returns what it was.
    pub(crate) fn drain(&self) -> i64 {
        let drained = self.available.swap(0, AcqRel);
        // A request for no permits waits only for a debt to end.
        self.for_several.notify_after_rmw(usize::MAX);
        drained
    }

    /// Where to wait for `permits`.
    #[inline]
    pub(crate) fn waiters(&self, permits: u64) -> &WaitList {
        match permits {
            1 => &self.for_one,
            _ => &self.for_several,
        }
    }

    pub(crate) fn waiting(&self) -> usize {
        self.for_one.waiting() + self.for_several.waiting()
    }

    #[inline]
    fn change(&self, next: impl FnMut(i64) -> Option<i64>) -> Result<i64, Overflow> {
        (self.available.fetch_update(AcqRel, Acquire, next)).map_err(|_| Overflow)
    }
}

#[inline]
fn left_after(count: i64, permits: u64) -> Option<i64> {
    count.checked_sub_unsigned(permits).filter(|&it| it >= 0)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn takes_all_or_nothing() {
        let semaphore = Semaphore::new(3);
        assert!(!semaphore.try_acquire(4) && !semaphore.try_acquire(u64::MAX));
        assert!(semaphore.has(3) && semaphore.try_acquire(3));
        assert_eq!(semaphore.available(), 0);
    }

    #[test]
    fn a_debt_is_paid_before_anything_is_taken() {
        let semaphore = Semaphore::new(1);
        semaphore.reduce(3).unwrap();
        semaphore.release(1).unwrap();
        assert!(!semaphore.try_acquire(0));
        assert_eq!(semaphore.drain(), -1);
        assert!(semaphore.try_acquire(0));
    }

    #[test]
    fn overflow_changes_nothing() {
        let (full, owing) = (Semaphore::new(i64::MAX), Semaphore::new(i64::MIN));
        assert_eq!(
            [full.release(1), owing.reduce(1)],
            [const { Err(Overflow) }; 2]
        );
        assert_eq!([full.available(), owing.available()], [i64::MAX, i64::MIN]);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::{
        models::{model, spawn},
        wait::{Deadline, block},
    };

    fn acquire(semaphore: &Semaphore, permits: u64) {
        let attempt = || semaphore.try_acquire(permits).then_some(());
        block(&[semaphore.waiters(permits)], Deadline::Never, attempt);
    }

    #[test]
    fn loom_a_large_request_swallows_no_wake_up() {
        model(2, || {
            let semaphore = Arc::new(Semaphore::new(0));
            let large = spawn(&semaphore, |semaphore| acquire(semaphore, 2));
            let small = spawn(&semaphore, |semaphore| acquire(semaphore, 1));
            semaphore.release(1).unwrap();
            small.join().unwrap();
            semaphore.release(2).unwrap();
            large.join().unwrap();
            assert_eq!(semaphore.available(), 0);
        });
    }
}
