//! A lock that its holder may enter again, and that is free once its holder is gone.

use std::{marker::PhantomData, sync::atomic::Ordering::*};

use super::holder::Holder;
use crate::{primitives::AtomicU64, wait::WaitList};

pub(crate) struct ReentrantLock<H> {
    /// The holder's bits, or 0. Taken with Acquire and left with Release. Only a caller itself
    /// stores its own bits, so it can look for them with Relaxed.
    holder: AtomicU64,
    /// How often the holder has entered. Relaxed: only the holder uses it.
    depth: AtomicU64,
    pub(crate) waiters: WaitList,
    _holder: PhantomData<H>,
}

impl<H: Holder> ReentrantLock<H> {
    pub(crate) fn new() -> Self {
        Self {
            holder: AtomicU64::new(0),
            depth: AtomicU64::new(0),
            waiters: WaitList::default(),
            _holder: PhantomData,
        }
    }

    /// The holder, unless it is gone.
    pub(crate) fn holder(&self) -> Option<H> {
        // Relaxed: a hint. Entering looks again.
        H::from_bits(self.holder.load(Relaxed)).filter(|holder| !holder.is_gone())
    }

    #[inline]
    pub(crate) fn is_held_by(&self, caller: H) -> bool {
        self.holder.load(Relaxed) == caller.to_bits()
    }

    /// Whether `try_enter` would succeed.
    pub(crate) fn is_ready(&self, caller: H) -> bool {
        // Relaxed: a hint. Entering looks again.
        let seen = self.holder.load(Relaxed);
        seen == caller.to_bits() || self.is_vacant(seen)
    }

    /// Enters `depth` times at once.
    #[inline]
    pub(crate) fn try_enter(&self, caller: H, depth: u64) -> bool {
        let mut seen = self.holder.load(Relaxed);
        if seen == caller.to_bits() {
            self.depth.store(self.depth.load(Relaxed) + depth, Relaxed);
            return true;
        }
        while self.is_vacant(seen) {
            match (self.holder).compare_exchange(seen, caller.to_bits(), Acquire, Relaxed) {
                Ok(_) => {
                    self.depth.store(depth, Relaxed);
                    return true;
                }
                Err(now) => seen = now,
            }
        }
        false
    }

    /// Undoes one entry. Returns false if `caller` isn't the holder.
    #[inline]
    pub(crate) fn exit(&self, caller: H) -> bool {
        if !self.is_held_by(caller) {
            return false;
        }
        match self.depth.load(Relaxed) {
            1 => self.unlock(),
            depth => self.depth.store(depth - 1, Relaxed),
        }
        true
    }

    /// Undoes every entry of `caller`, and returns how many there were.
    pub(crate) fn exit_fully(&self, caller: H) -> u64 {
        if !self.is_held_by(caller) {
            return 0;
        }
        let depth = self.depth.load(Relaxed);
        self.unlock();
        depth
    }

    #[inline]
    fn is_vacant(&self, bits: u64) -> bool {
        H::from_bits(bits).is_none_or(|holder| !holder.watch(&self.waiters))
    }

    #[inline]
    fn unlock(&self) {
        // A swap, since it is cheaper than a store and the fence that notifying would then need.
        self.holder.swap(0, SeqCst);
        self.waiters.notify_after_rmw(1);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn is_free_after_as_many_exits_as_entries() {
        let lock = ReentrantLock::<u64>::new();
        assert!(lock.try_enter(2, 1) && lock.try_enter(2, 1) && lock.exit(2));
        assert!(!lock.try_enter(4, 1) && !lock.exit(4));
        assert!(lock.is_ready(2) && !lock.is_ready(4));
        assert!(lock.exit(2) && !lock.exit(2));
        assert!(lock.try_enter(4, 1));
    }

    #[test]
    fn is_left_and_entered_at_any_depth() {
        let lock = ReentrantLock::<u64>::new();
        assert!(lock.try_enter(2, 3));
        assert_eq!([lock.exit_fully(4), lock.exit_fully(2)], [0, 3]);
        assert_eq!(lock.holder(), None);
    }

    #[test]
    fn is_taken_from_a_holder_that_is_gone_without_its_depth() {
        let lock = ReentrantLock::<u64>::new();
        assert!(lock.try_enter(1, 5) && lock.holder().is_none());
        assert!(lock.try_enter(2, 1));
        assert_eq!(lock.exit_fully(2), 1);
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

    fn work((lock, cell): &(ReentrantLock<u64>, UnsafeCell<()>), caller: u64) {
        let attempt = || lock.try_enter(caller, 1).then_some(());
        block(&[&lock.waiters], Deadline::Never, attempt);
        cell.with_mut(|_| ());
        assert!(lock.exit(caller));
    }

    #[test]
    fn loom_callers_take_turns_even_at_a_lock_whose_holder_is_gone() {
        model(3, || {
            let shared = Arc::new((ReentrantLock::new(), UnsafeCell::new(())));
            assert!(shared.0.try_enter(1, 1));
            let other = spawn(&shared, |shared| work(shared, 2));
            work(&shared, 4);
            other.join().unwrap();
        });
    }
}
