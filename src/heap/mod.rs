//! The counted memory of `holdfast.h`, which has the contract. It knows nothing of Ruby.
//!
//! All shared state is in atomics or behind a [`Lock`], and no destructor runs under one. So a
//! forked child inherits a whole heap. What other threads were about to free stays there until a
//! cleanup, and a destructor that they had begun is not run again.

mod cascade;
mod directory;
mod object;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use cascade::{Cascade, Sweep};
use directory::Directory;
pub(crate) use object::{Destructor, Object};

use crate::guard::Lock;

/// One extension's objects.
pub(crate) struct Heap {
    directory: Directory,
    /// Listed objects that a cascade had no allowance left for.
    waiting: Lock<Vec<Object>>,
    /// Written under `waiting`'s lock. Relaxed: it only says when to take that.
    any_waiting: AtomicBool,
    /// Relaxed: a setting.
    limit: AtomicUsize,
}

impl Heap {
    /// It lasts as long as the process, as the extension that asks for it does.
    pub(crate) fn new() -> &'static Self {
        Box::leak(Box::new(Self {
            directory: Directory::default(),
            waiting: Lock::default(),
            any_waiting: AtomicBool::new(false),
            limit: AtomicUsize::new(usize::MAX),
        }))
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(crate) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// Zeroed memory for `count` items of `size` bytes, or None if that is too large.
    ///
    /// # Safety
    ///
    /// `destructor` may be called with the object, once, on any thread that uses this heap.
    pub(crate) unsafe fn allocate(
        &'static self,
        count: usize,
        size: usize,
        destructor: Option<Destructor>,
    ) -> Option<Object> {
        if self.any_waiting.load(Relaxed) {
            Cascade::catch_up(self, self.limit());
        }
        let object = Object::new(self, count.checked_mul(size)?, destructor)?;
        if self.directory.insert(object) {
            return Some(object);
        }
        // SAFETY: nobody else has seen it.
        unsafe { object.free() };
        None
    }

    /// Frees every object with a count of zero.
    ///
    /// # Safety
    ///
    /// No other thread is using the heap, and those objects are not used again.
    pub(crate) unsafe fn cleanup(&'static self) {
        Cascade::join(self, 0, |cascade| cascade.ask_for(Sweep::Unretained));
    }

    /// Frees every object. The heap can be used again.
    ///
    /// # Safety
    ///
    /// As for [`cleanup`](Self::cleanup).
    pub(crate) unsafe fn shutdown(&'static self) {
        Cascade::join(self, 0, |cascade| cascade.ask_for(Sweep::All));
    }

    fn with_waiting<R>(&self, work: impl FnOnce(&mut Vec<Object>) -> R) -> R {
        self.waiting.with(|waiting| {
            let result = work(waiting);
            self.any_waiting.store(!waiting.is_empty(), Relaxed);
            // One wide object shouldn't cost its list's memory for good.
            if waiting.is_empty() && waiting.capacity() > 1024 {
                *waiting = Vec::new();
            }
            result
        })
    }

    /// Takes `object` off the waiting list, if it is there.
    fn withdraw(&self, object: Object) -> bool {
        self.with_waiting(|waiting| {
            let index = waiting.iter().rposition(|&other| other == object);
            index.map(|index| waiting.swap_remove(index)).is_some()
        })
    }

    /// # Safety
    ///
    /// The object is this heap's, and only the directory still has it.
    unsafe fn free(&self, object: Object) {
        self.directory.remove(object);
        // SAFETY: now nothing has it.
        unsafe { object.free() };
    }
}

impl Object {
    /// A count of zero stays so, and frees nothing.
    ///
    /// # Safety
    ///
    /// The caller gives up a reference, if there is any.
    pub(crate) unsafe fn release(self) {
        if self.count_down() {
            let heap = self.heap();
            Cascade::join(heap, heap.limit(), |cascade| cascade.list(self));
        }
    }

    /// Frees the object, whatever the limit, if its count is zero.
    ///
    /// # Safety
    ///
    /// In that case it is not used again.
    pub(crate) unsafe fn deallocate(self) {
        let heap = self.heap();
        if self.abandon() || (self.count() == 0 && heap.withdraw(self)) {
            Cascade::join(heap, heap.limit().max(1), |cascade| cascade.list(self));
        }
    }
}
