//! Works out whether a type can be in a cycle.
//!
//! A type is tracked if, following the types of its fields, one can go round a loop that passes
//! through a `Cc`, or reach a type that says it is tracked. The path walked so far is kept per
//! thread, so the walk also ends when it passes through hand-written implementations.

use std::any::TypeId;
use std::cell::Cell;
use std::iter;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Pointer(TypeId),
    Fields(TypeId),
}

struct Frame {
    step: Step,
    outer: *const Frame,
}

thread_local! {
    /// Null, or the innermost frame of a `descend` that is still running on this thread.
    static PATH: Cell<*const Frame> = const { Cell::new(ptr::null()) };
}

/// The steps taken so far, last first. Used up before its caller returns.
fn path() -> impl Iterator<Item = Step> {
    let mut next = PATH.get();
    iter::from_fn(move || {
        // SAFETY: each frame is on the stack of a `descend` further up this thread's calls.
        let frame = unsafe { next.as_ref() }?;
        next = frame.outer;
        Some(frame.step)
    })
}

fn descend(step: Step, ask: fn() -> bool) -> bool {
    struct Restore(*const Frame);
    impl Drop for Restore {
        fn drop(&mut self) {
            PATH.set(self.0);
        }
    }

    let outer = PATH.get();
    let frame = Frame { step, outer };
    let _restore = Restore(outer);
    PATH.set(&frame);
    ask()
}

/// Whether a `Cc<T>` makes its owner tracked. `ask` says whether `T` is.
pub(super) fn through_pointer<T: ?Sized + 'static>(ask: fn() -> bool) -> bool {
    let step = Step::Pointer(TypeId::of::<T>());
    path().any(|taken| taken == step) || descend(step, ask)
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

    #[cold]
    fn work_out(&self, of: TypeId, ask: fn() -> bool) -> bool {
        let owners = || path().take_while(|step| matches!(step, Step::Fields(_)));
        // A loop with no `Cc` in it, as in a tree of boxes, adds nothing.
        if owners().any(|step| step == Step::Fields(of)) {
            return false;
        }
        let tracked = descend(Step::Fields(of), ask);
        // Inside an owner, a `false` may rest on the line above, and so on fields not yet seen.
        if tracked || owners().next().is_none() {
            let next = ptr::null();
            let answer = Box::into_raw(Box::new(Answer { of, tracked, next }));
            let _ = self.0.fetch_update(Release, Relaxed, |head| {
                // SAFETY: the answer is ours alone until the exchange succeeds.
                unsafe { (*answer).next = head };
                Some(answer)
            });
        }
        tracked
    }
}
