//! Works out whether a type can be in a cycle.
//!
//! A type is tracked if, following the types of its fields, one can go round a loop that passes
//! through a `Cc`, or reach a type that says it is tracked. The path walked so far is kept per
//! thread, so the walk also ends when it passes through hand-written implementations.

use std::any::TypeId;
use std::cell::{Cell, RefCell};
use std::iter;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustc_hash::FxHashSet;

use crate::cc::support::per_thread;

enum Step {
    Pointer(TypeId),
    /// A derived type, with those that it has been seen to own with no `Cc` in between, itself included.
    Owner(RefCell<FxHashSet<TypeId>>),
}

struct Frame {
    step: Step,
    outer: *const Frame,
}

per_thread! {
    /// Null, or the innermost frame of a `descend` that is still running on this thread.
    static PATH: Cell<*const Frame> = Cell::new(ptr::null());
}

/// The steps taken so far, last first. Used up before its caller returns.
fn path<'call>() -> impl Iterator<Item = &'call Step> {
    let mut next = PATH.with(Cell::get);
    iter::from_fn(move || {
        // SAFETY: each frame is on the stack of a `descend` further up this thread's calls.
        let frame = unsafe { next.as_ref() }?;
        next = frame.outer;
        Some(&frame.step)
    })
}

fn descend(step: Step, ask: fn() -> bool) -> bool {
    struct Restore(*const Frame);
    impl Drop for Restore {
        fn drop(&mut self) {
            PATH.with(|path| path.set(self.0));
        }
    }

    let outer = PATH.with(Cell::get);
    let frame = Frame { step, outer };
    let _restore = Restore(outer);
    PATH.with(|path| path.set(&frame));
    ask()
}

/// Whether a `Cc<T>` makes its owner tracked. `ask` says whether `T` is.
pub(crate) fn through_pointer<T: ?Sized + 'static>(ask: fn() -> bool) -> bool {
    let of = TypeId::of::<T>();
    let is_loop = path().any(|step| matches!(step, Step::Pointer(taken) if *taken == of));
    is_loop || descend(Step::Pointer(of), ask)
}

/// Remembers the answers for one derived type: one for each set of generic arguments.
#[derive(Default)]
pub struct Answers(AtomicPtr<Answer>);

/// Never changed or freed once it is in a list.
struct Answer {
    of: TypeId,
    tracked: bool,
    next: *const Answer,
}

impl Answers {
    /// No answers yet.
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Whether `T` is tracked. `ask` says whether any of its fields is.
    #[inline]
    pub fn get<T: ?Sized + 'static>(&self, ask: fn() -> bool) -> bool {
        let of = TypeId::of::<T>();
        // Acquire: pairs with the Release that published the answer.
        let mut next = self.0.load(Acquire).cast_const();
        // SAFETY: answers in the list are never changed or freed.
        while let Some(answer) = unsafe { next.as_ref() } {
            if answer.of == of {
                return answer.tracked;
            }
            next = answer.next;
        }
        self.work_out(of, ask)
    }

    /// As `get`, for a type with no generic arguments, whose answer is the only one.
    #[inline]
    pub fn get_only<T: ?Sized + 'static>(&self, ask: fn() -> bool) -> bool {
        // SAFETY: as in `get`, and so is the ordering.
        match unsafe { self.0.load(Acquire).as_ref() } {
            Some(answer) => answer.tracked,
            None => self.work_out(TypeId::of::<T>(), ask),
        }
    }

    #[cold]
    fn work_out(&self, of: TypeId, ask: fn() -> bool) -> bool {
        if let Some(Step::Owner(parts)) = path().next() {
            // A part met again, as in a tree of boxes, adds nothing to the owner's answer. So a `false`
            // holds only for the owner as a whole, and isn't kept.
            let is_new = parts.borrow_mut().insert(of);
            return is_new && ask();
        }
        let tracked = descend(Step::Owner(FxHashSet::from_iter([of]).into()), ask);
        let next = ptr::null();
        let answer = Box::into_raw(Box::new(Answer { of, tracked, next }));
        let _ = self.0.fetch_update(Release, Relaxed, |head| {
            // SAFETY: the answer is ours alone until the exchange succeeds.
            unsafe { (*answer).next = head };
            Some(answer)
        });
        tracked
    }
}
