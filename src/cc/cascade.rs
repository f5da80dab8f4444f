//! Frees what a last drop leaves unreferenced, on a bounded stack and up to a limit.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{ptr, thread};

use super::object::Object;
use super::panics::{self, Panic};
use super::primitives::{global, per_thread};
use super::spin::Spin;
use super::{collector, pacing};

/// Drops nest this deep, in `Arc`'s order and with no allocation. Deeper ones wait their turn.
const MAX_DEPTH: usize = 24;

/// Relaxed: a setting.
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

global! {
    /// Objects past the limit. Their counts are zero, and their values belong to this list.
    static LEFTOVERS: Spin<Vec<Object>> = Spin::new(Vec::new());
}

/// Whether there are leftovers. Written under their lock; Relaxed, since it only says when to take it.
static ANY_LEFTOVERS: AtomicBool = AtomicBool::new(false);

per_thread! {
    /// Null, or the cascade on the stack of this thread's outermost drop.
    static RUNNING: Cell<*const Cascade> = Cell::new(ptr::null());
}

struct Cascade {
    depth: Cell<usize>,
    /// How many more objects it may free.
    allowance: Cell<usize>,
    /// Whether it frees leftovers, or what a dead cycle held.
    is_overdue: bool,
    /// Objects whose values belong to this cascade.
    waiting: RefCell<Vec<Object>>,
    /// The first panic, kept until all is freed.
    panic: Cell<Option<Panic>>,
}

impl Cascade {
    /// Frees `first` and what it releases, `allowance` objects at most. Returns how many that was.
    ///
    /// # Safety
    ///
    /// As for [`destroy`], and no cascade is running on this thread.
    #[inline]
    unsafe fn run(first: Object, allowance: usize, is_overdue: bool) -> (usize, Option<Panic>) {
        let cascade = Self {
            depth: Cell::new(0),
            allowance: Cell::new(allowance),
            is_overdue,
            waiting: RefCell::default(),
            panic: Cell::new(None),
        };
        // Nothing unwinds before this is reset, since `add` catches what user code throws.
        RUNNING.with(|running| running.set(&cascade));
        // SAFETY: passed on from the caller.
        unsafe { cascade.add(first) };
        while let Some(next) = cascade.next() {
            // SAFETY: its value belonged to the cascade.
            unsafe { cascade.add(next) };
        }
        RUNNING.with(|running| running.set(ptr::null()));

        let mut rest = cascade.waiting.into_inner();
        if !rest.is_empty() {
            LEFTOVERS.with(|leftovers| {
                leftovers.append(&mut rest);
                ANY_LEFTOVERS.store(true, Relaxed);
            });
        }
        (allowance - cascade.allowance.get(), cascade.panic.take())
    }

    fn next(&self) -> Option<Object> {
        let may_go_on = self.allowance.get() > 0;
        may_go_on.then(|| self.waiting.borrow_mut().pop())?
    }

    /// # Safety
    ///
    /// As for [`destroy`].
    #[inline]
    unsafe fn add(&self, object: Object) {
        let (depth, allowance) = (self.depth.get(), self.allowance.get());
        if depth == MAX_DEPTH || allowance == 0 {
            return self.put_off(object);
        }
        self.depth.set(depth + 1);
        self.allowance.set(allowance - 1);
        // SAFETY: the value is ours, and is dropped once even if that panics part of the way.
        unsafe {
            self.attempt(|| object.finalize());
            self.attempt(|| object.drop_value());
            object.retire();
        }
        if self.is_overdue {
            pacing::was_overdue();
        }
        self.depth.set(depth);
    }

    #[inline(never)]
    fn put_off(&self, object: Object) {
        self.waiting.borrow_mut().push(object);
    }

    #[inline]
    fn attempt(&self, body: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(body)) {
            self.keep_if_first(panic);
        }
    }

    #[cold]
    fn keep_if_first(&self, panic: Panic) {
        match self.panic.take() {
            None => self.panic.set(Some(panic)),
            first => {
                self.panic.set(first);
                panics::discard(panic);
            }
        }
    }
}

/// Finalizes, drops and frees `object`, now or later.
///
/// # Safety
///
/// Its count is zero, and its value is alive and the caller's to hand over.
#[inline]
pub(super) unsafe fn destroy(object: Object) {
    // SAFETY: a running cascade is further up this thread's stack. The rest is the caller's promise.
    unsafe {
        match RUNNING.with(Cell::get).as_ref() {
            Some(cascade) => cascade.add(object),
            None => destroy_outermost(object),
        }
    }
}

/// Out of line, so that a nested drop needs no stack frame for it.
///
/// # Safety
///
/// As for [`Cascade::run`].
#[inline(never)]
unsafe fn destroy_outermost(object: Object) {
    // SAFETY: passed on from the caller.
    let (_, panic) = unsafe { Cascade::run(object, limit(), collector::has_turn()) };
    match panic {
        None => {}
        // A second panic would abort the process.
        Some(panic) if thread::panicking() => panics::discard(panic),
        Some(panic) => resume_unwind(panic),
    }
}

pub(super) fn is_running() -> bool {
    !RUNNING.with(Cell::get).is_null()
}

#[inline]
pub(super) fn any_leftovers() -> bool {
    ANY_LEFTOVERS.load(Relaxed)
}

/// Frees up to `allowance` leftovers, unless called from a destructor. Returns how many it freed.
pub(super) fn free_leftovers(allowance: usize) -> usize {
    let take = |leftovers: &mut Vec<Object>| {
        let object = leftovers.pop();
        if leftovers.is_empty() {
            *leftovers = Vec::new();
            ANY_LEFTOVERS.store(false, Relaxed);
        }
        object
    };
    let mut freed = 0;
    while freed < allowance && any_leftovers() && !is_running() {
        let Some(object) = LEFTOVERS.with(take) else {
            break;
        };
        // SAFETY: its value belonged to the list, and no cascade is running.
        let (count, panic) = unsafe { Cascade::run(object, allowance - freed, true) };
        panic.into_iter().for_each(panics::discard);
        freed += count;
    }
    freed
}

#[inline]
pub(super) fn limit() -> usize {
    LIMIT.load(Relaxed)
}

pub(super) fn set_limit(limit: usize) {
    LIMIT.store(limit, Relaxed);
}

/// # Safety
///
/// This is a forked child's only thread.
pub(super) unsafe fn after_fork() {
    // SAFETY: no user code, and so no fork, runs under this lock.
    unsafe { LEFTOVERS.repair() };
}
