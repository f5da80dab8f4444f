//! One Ractor's held objects and wrappers.

use std::sync::{Arc, Weak};

use magnus::{Error, Ruby};
use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use super::{pass::Pace, wrapper::Wrapped};
use crate::{
    guard::Lock,
    ruby::{Marker, error_class, hidden::Contents, ractor_local::RactorLocal, raw},
};

pub(super) type Home = Lock<State>;

#[derive(Default)]
pub(super) struct State {
    /// Each slot's object, or None while that is in a mirror.
    pub(super) slots: FxHashMap<u64, Option<VALUE>>,
    /// Mirrors that were taken from their wrappers, to be emptied before any wrapper is used.
    pub(super) recalled: Vec<VALUE>,
    /// Whether wrappers are to give up their mirrors when they are next marked.
    pub(super) is_recalling: bool,
    /// Those that can be in a cycle. Some may be dead, so this must never lead to reading a mirror.
    pub(super) wrappers: Vec<Weak<Wrapped>>,
    pub(super) pace: Pace,
}

impl State {
    /// The slot's object, if it is a root.
    pub(super) fn rooted(&self, slot: u64) -> Option<VALUE> {
        *self.slots.get(&slot)?
    }
}

impl Contents for Arc<Home> {
    fn mark(&self) {
        if raw::is_collecting() {
            Marker::run(|marker| {
                self.with(|home| {
                    let objects = home.slots.values().flatten().chain(&home.recalled);
                    objects.for_each(|&object| marker.add(object));
                });
            });
        } else if let Err(error) = show_to_heap_walk(self) {
            // SAFETY: Ruby raised this inside `rb_gc_mark`, so our caller expects the jump.
            unsafe { magnus::rb_sys::resume_error(error) }
        }
    }
}

/// There marking can collect an object whose slot has just been dropped, so each is looked up in its turn.
fn show_to_heap_walk(home: &Home) -> Result<(), Error> {
    let slots: Vec<_> = home.with(|home| home.slots.keys().copied().collect());
    let objects = slots
        .iter()
        .filter_map(|&id| home.with(|home| home.rooted(id)));
    // SAFETY: this is a mark callback, and the object was a root just now.
    raw::protect(|| objects.for_each(|object| unsafe { rb_sys::rb_gc_mark(object) }))
}

static HOME: RactorLocal<Home> = RactorLocal::new();

/// Called once, at load.
pub(in crate::ruby) fn install(ruby: &Ruby) -> Result<(), Error> {
    HOME.install(ruby)
}

/// The calling Ractor's.
pub(super) fn current(ruby: &Ruby) -> Result<Arc<Home>, Error> {
    HOME.get(ruby)
}

/// Raises unless `home` is the calling Ractor's.
pub(super) fn check(
    ruby: &Ruby,
    home: &Arc<Home>,
    what: impl FnOnce() -> String,
) -> Result<(), Error> {
    if Arc::ptr_eq(home, &current(ruby)?) {
        return Ok(());
    }
    let message = format!("can't use {} outside the Ractor that it belongs to", what());
    Err(Error::new(error_class(ruby), message))
}
