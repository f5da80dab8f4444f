//! A count that only goes down, and that callers wait to reach zero.

use std::sync::atomic::Ordering::*;

use crate::{primitives::AtomicU64, wait::WaitList};

pub(crate) struct Latch {
    /// Lowered with Release and read with Acquire: zero shows what every lowerer did before.
    count: AtomicU64,
    pub(crate) waiters: WaitList,
}

impl Latch {
    pub(crate) fn new(count: u64) -> Self {
        Self {
            count: AtomicU64::new(count),
            waiters: WaitList::default(),
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.count.load(Acquire)
    }

    /// Does nothing at zero.
    #[inline]
    pub(crate) fn count_down(&self) {
        let lower = |count: u64| count.checked_sub(1);
        if self.count.fetch_update(Release, Relaxed, lower) == Ok(1) {
            self.waiters.notify_after_rmw(usize::MAX);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn stops_at_zero() {
        let latch = Latch::new(2);
        let counts = [(); 3].map(|()| (latch.count_down(), latch.count()).1);
        assert_eq!(counts, [1, 0, 0]);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use loom::cell::UnsafeCell;

    use super::*;
    use crate::{
        models::{model, spawn},
        wait::{Deadline, block},
    };

    #[test]
    fn loom_the_waiter_wakes_and_sees_the_work_of_all() {
        model(3, || {
            let shared = Arc::new((Latch::new(2), [(); 2].map(UnsafeCell::new)));
            let workers = [0, 1].map(|index| {
                spawn(&shared, move |(latch, cells)| {
                    cells[index].with_mut(|_| ());
                    latch.count_down();
                })
            });
            let (latch, cells) = &*shared;
            let is_open = || (latch.count() == 0).then_some(());
            block(&[&latch.waiters], Deadline::Never, is_open);
            cells.iter().for_each(|cell| cell.with(|_| ()));
            workers.into_iter().for_each(|it| it.join().unwrap());
        });
    }
}
