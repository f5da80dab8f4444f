//! Frees what a last drop leaves unreferenced, on a bounded stack and up to a limit.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use super::{pacing, postponed, turn};
use crate::cc::object::Unreferenced;
use crate::cc::support::panics::{self, Panic};
use crate::cc::support::{Spin, global, per_thread};

/// Drops nest this deep, in `Arc`'s order and with no allocation. Deeper ones wait their turn.
const MAX_DEPTH: usize = 24;

/// Relaxed: a setting.
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

global! {
    /// Objects past the limit.
    static LEFTOVERS: Spin<Vec<Unreferenced>> = Spin::new(Vec::new());
}

/// Whether there are leftovers. Written under their lock; Relaxed, since it only says when to take it.
static ANY_LEFTOVERS: AtomicBool = AtomicBool::new(false);

per_thread! {
    /// Not on the stack, and never borrowed while a destructor runs: one that calls Ruby may go on on
    /// another native thread, or have its fiber's stack freed.
    static CASCADE: Cascade = Cascade {
        is_running: Cell::new(false),
        depth: Cell::new(0),
        allowance: Cell::new(0),
        is_overdue: Cell::new(false),
        waiting: ManuallyDrop::new(RefCell::new(Vec::new())),
        panic: ManuallyDrop::new(Cell::new(None)),
    };
}

/// Has no destructor, so it can be used while the thread exits. It owns nothing unless it is running.
struct Cascade {
    is_running: Cell<bool>,
    depth: Cell<usize>,
    /// How many more objects it may free.
    allowance: Cell<usize>,
    /// Whether it frees leftovers, or what a dead cycle held.
    is_overdue: Cell<bool>,
    /// Objects that were too deep, or past the limit.
    waiting: ManuallyDrop<RefCell<Vec<Unreferenced>>>,
    /// The first panic, kept until all is freed.
    panic: ManuallyDrop<Cell<Option<Panic>>>,
}

impl Cascade {
    /// Frees `first` and what it releases, `allowance` objects at most. Returns how many that was.
    /// No other cascade is running on this thread.
    #[inline]
    fn run(first: Unreferenced, allowance: usize, is_overdue: bool) -> (usize, Option<Panic>) {
        // Nothing unwinds before this is undone, since `add` catches what user code throws.
        CASCADE.with(|cascade| {
            cascade.is_running.set(true);
            cascade.depth.set(0);
            cascade.allowance.set(allowance);
            cascade.is_overdue.set(is_overdue);
        });
        Self::add(first);
        while let Some(next) = CASCADE.with(Self::next) {
            Self::add(next);
        }
        CASCADE.with(|cascade| {
            cascade.is_running.set(false);
            if cascade.waiting.borrow().capacity() > 0 {
                cascade.leave_over();
            }
            let freed = allowance.saturating_sub(cascade.allowance.get());
            (freed, Cell::take(&cascade.panic))
        })
    }

    fn next(&self) -> Option<Unreferenced> {
        let may_go_on = self.allowance.get() > 0;
        may_go_on.then(|| self.waiting.borrow_mut().pop())?
    }

    #[inline(never)]
    fn leave_over(&self) {
        let mut rest = RefCell::take(&self.waiting);
        if !rest.is_empty() {
            LEFTOVERS.with(|leftovers| {
                leftovers.append(&mut rest);
                ANY_LEFTOVERS.store(true, Relaxed);
            });
        }
    }

    #[inline]
    fn add(object: Unreferenced) {
        if object.has_finalizer() && postponed::applies() {
            return postponed::add(object);
        }
        let Some(depth) = CASCADE.with(Self::enter) else {
            return Self::put_off(object);
        };
        let object = object.into_object();
        // SAFETY: the value is ours, and is dropped once even if that panics part of the way.
        unsafe {
            Self::attempt(|| object.finalize());
            Self::attempt(|| object.drop_value());
            object.retire();
        }
        let is_overdue = CASCADE.with(|cascade| {
            cascade.depth.set(depth);
            cascade.is_overdue.get()
        });
        if is_overdue {
            pacing::was_overdue();
        }
    }

    /// Goes one deeper and returns the depth before, unless the object must wait.
    #[inline]
    fn enter(&self) -> Option<usize> {
        let (depth, allowance) = (self.depth.get(), self.allowance.get());
        if depth == MAX_DEPTH || allowance == 0 {
            return None;
        }
        self.depth.set(depth + 1);
        self.allowance.set(allowance - 1);
        Some(depth)
    }

    #[inline(never)]
    fn put_off(object: Unreferenced) {
        CASCADE.with(|cascade| cascade.waiting.borrow_mut().push(object));
    }

    #[inline]
    fn attempt(body: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(body)) {
            Self::keep_if_first(panic);
        }
    }

    #[cold]
    fn keep_if_first(panic: Panic) {
        let later = CASCADE.with(|cascade| match Cell::take(&cascade.panic) {
            None => cascade.panic.replace(Some(panic)),
            first => cascade.panic.replace(first).or(Some(panic)),
        });
        later.into_iter().for_each(panics::discard);
    }
}

/// Finalizes, drops and frees `object`, now or later.
#[inline]
pub(super) fn destroy(object: Unreferenced) {
    match is_running() {
        true => Cascade::add(object),
        false => destroy_outermost(object),
    }
}

/// Out of line, so that a nested drop needs no stack frame for it.
#[inline(never)]
fn destroy_outermost(object: Unreferenced) {
    let (_, panic) = Cascade::run(object, limit(), turn::has_turn());
    pass_on(panic);
}

/// As [`destroy`] on each of `objects`. The first panic goes on once all are done.
pub(super) fn destroy_all(objects: Vec<Unreferenced>) {
    let mut first = None;
    for object in objects {
        match catch_unwind(AssertUnwindSafe(|| destroy(object))) {
            Err(later) if first.is_some() => panics::discard(later),
            outcome => first = first.or(outcome.err()),
        }
    }
    pass_on(first);
}

#[inline]
fn pass_on(panic: Option<Panic>) {
    match panic {
        None => {}
        // A second panic would abort the process.
        Some(panic) if thread::panicking() => panics::discard(panic),
        Some(panic) => resume_unwind(panic),
    }
}

#[inline]
pub(super) fn is_running() -> bool {
    CASCADE.with(|cascade| cascade.is_running.get())
}

#[inline]
pub(super) fn any_leftovers() -> bool {
    ANY_LEFTOVERS.load(Relaxed)
}

/// Frees up to `allowance` leftovers, unless called from a destructor. Returns how many it freed.
pub(super) fn free_leftovers(allowance: usize) -> usize {
    let take = |leftovers: &mut Vec<Unreferenced>| {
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
        let (count, panic) = Cascade::run(object, allowance - freed, true);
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
