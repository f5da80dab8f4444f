//! One Ractor's wrappers, and what they own.

use std::{
    any::Any,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Weak},
};

use magnus::{Error, Ruby};
use rb_sys::VALUE;
use smallvec::SmallVec;

use crate::{
    DynTrace,
    guard::Lock,
    ruby::{
        gc::{hidden::Contents, local_roots::LocalRoots, mark::Batch, ractor_local::RactorLocal},
        vm::raw,
    },
};

pub(super) type RactorState = Lock<State>;

#[derive(Default)]
pub(super) struct State {
    /// Mirrors that were taken from their wrappers, to be emptied before any wrapper is used.
    pub(super) recalled: Vec<VALUE>,
    /// Whether wrappers are to give up their mirrors when they are next marked.
    pub(super) is_recalling: bool,
    /// Those that can be in a cycle. Some may be dead, so this must never lead to reading a mirror.
    pub(super) wrappers: Vec<Weak<Wrapped>>,
    pub(super) pace: Pace,
}

impl Contents for Arc<RactorState> {
    fn mark(&self) {
        // SAFETY: this is a mark callback, and a mirror is recalled only from a wrapper that has marked it.
        unsafe { Batch::mark_unordered(|| self.with(|state| state.recalled.clone())) }
    }
}

static STATE: RactorLocal<RactorState> = RactorLocal::new();

/// Called once, at load.
pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    STATE.install(ruby)
}

/// The calling Ractor's.
pub(super) fn current(ruby: &Ruby) -> Result<Arc<RactorState>, Error> {
    STATE.get(ruby)
}

/// Decides when a pass is due.
#[derive(Default)]
pub(super) struct Pace {
    pub(super) made: usize,
    pub(super) gc_count: usize,
    /// The smallest size seen since the last pass. Its size then would include what it let Ruby free.
    pub(super) least: usize,
}

/// A `Cc` of any type.
pub(super) trait Pointer: Any + DynTrace {}
impl<P: Any + DynTrace> Pointer for P {}

/// What the Ruby object owns.
pub(super) struct Wrapped {
    pub(super) state: Arc<RactorState>,
    /// The same Ractor's.
    pub(super) roots: Arc<LocalRoots>,
    pub(super) pointer: Box<dyn Pointer>,
    /// They lead to every object that `pointer` reaches and that is no root. Only those who know that
    /// the Ruby object is alive may look inside: Ruby sweeps lazily, and may have freed them first.
    pub(super) mirrors: Lock<SmallVec<[VALUE; 2]>>,
}

impl Wrapped {
    /// # Safety
    ///
    /// This is the mark callback of the Ruby object.
    pub(super) unsafe fn mark(&self) {
        // SAFETY: the caller's promise, and a live object has kept its mirrors alive.
        unsafe { Batch::mark_unordered(|| self.mirrors.with(|mirrors| mirrors.clone())) };
        // A pass can't merge a wrapper's mirrors, as it can't tell that they are alive. We can.
        // In a GC, unlike a heap walk, the owner isn't using the wrapper.
        if raw::is_collecting() && self.mirrors.with(|mirrors| mirrors.len() > 1) {
            self.state.with(|state| {
                if state.is_recalling {
                    state.recalled.extend(self.mirrors.with(mem::take));
                }
            });
        }
    }
}

/// What freed wrappers held. Dropping it runs the program's destructors, which must not happen in GC.
pub(super) static FREED: Lock<Vec<Arc<Wrapped>>> = Lock::new(Vec::new());

/// Drops what freed wrappers held, unless this thread may hold a lock that a destructor takes.
pub(super) fn drop_freed() {
    if !crate::cc::must_not_assist() {
        drop_all(FREED.with(mem::take));
    }
}

/// A destructor's panic is no fault of our caller, and the panic hook has reported it.
pub(super) fn drop_all(all: Vec<Arc<Wrapped>>) {
    for wrapped in all {
        _ = catch_unwind(AssertUnwindSafe(|| drop(wrapped)));
    }
}
