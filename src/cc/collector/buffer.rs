//! Each thread's candidates and counters.
//!
//! Nothing here takes a lock, so a drop never waits. A buffer outlives its thread, candidates and all,
//! and the next new thread takes it over.

use std::cell::Cell;
use std::{iter, ptr};

use crossbeam_utils::CachePadded;

use crate::cc::object::{Header, Object};
use crate::cc::support::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::cc::support::atomic::{AtomicBool, AtomicIsize, AtomicPtr};
use crate::cc::support::{global, per_thread};

pub(super) struct Buffer {
    /// A stack linked through the objects' prefixes. The owner pushes and pops; the collector takes all.
    newest: AtomicPtr<Header>,
    /// Values made less values dropped, by this buffer's owners.
    pub live: Tally,
    /// Growth of the heap that hasn't been reported yet.
    pub growth: Tally,
    /// Last drops of objects that a collection found alive, not reported yet.
    pub deaths: Tally,
    owned: AtomicBool,
    /// The buffer made before this one. Fixed once this one is in the list.
    older: Option<&'static Buffer>,
}

/// A number that only the buffer's owner changes. Relaxed: other threads only report it.
pub(super) struct Tally(AtomicIsize);

impl Tally {
    /// Returns the sum.
    #[inline]
    pub fn add(&self, change: isize) -> isize {
        let sum = self.0.load(Relaxed).wrapping_add(change);
        self.0.store(sum, Relaxed);
        sum
    }

    pub fn take(&self) -> isize {
        let sum = self.0.load(Relaxed);
        self.0.store(0, Relaxed);
        sum
    }
}

global! {
    /// The list of all buffers, which are never freed.
    static BUFFERS: AtomicPtr<Buffer> = AtomicPtr::new(ptr::null_mut());
}

per_thread! {
    /// Has no destructor, so it can still be read while the thread exits.
    static OWN: Cell<Option<&'static Buffer>> = Cell::new(None);
}

#[cfg(not(cc_loom))]
thread_local! {
    static AT_EXIT: GiveBack = const { GiveBack };
}

#[cfg_attr(cc_loom, allow(dead_code))]
struct GiveBack;

impl Drop for GiveBack {
    fn drop(&mut self) {
        if let Some(buffer) = OWN.with(Cell::take) {
            // Release: pairs with the next owner's claim.
            buffer.owned.store(false, Release);
        }
    }
}

fn all() -> impl Iterator<Item = &'static Buffer> {
    // SAFETY: buffers are never freed, and Acquire pairs with the Release that published them.
    let newest = unsafe { BUFFERS.load(Acquire).as_ref() };
    iter::successors(newest, |buffer| buffer.older)
}

fn claim() -> &'static Buffer {
    let is_free = |it: &&Buffer| !it.owned.load(Relaxed) && !it.owned.swap(true, Acquire);
    all().find(is_free).unwrap_or_else(|| {
        let padded = Box::into_raw(Box::new(CachePadded::new(Buffer {
            newest: AtomicPtr::new(ptr::null_mut()),
            live: Tally(AtomicIsize::new(0)),
            growth: Tally(AtomicIsize::new(0)),
            deaths: Tally(AtomicIsize::new(0)),
            owned: AtomicBool::new(true),
            older: None,
        })));
        // SAFETY: the new buffer is ours alone until the exchange succeeds, and none is ever freed.
        unsafe {
            let buffer = ptr::from_mut::<Buffer>(&mut *padded);
            let _ = BUFFERS.fetch_update(Release, Acquire, |older| {
                (*buffer).older = older.as_ref();
                Some(buffer)
            });
            &*buffer
        }
    })
}

/// Runs `body`, which calls no user code, with a buffer that this thread owns.
#[inline]
pub(super) fn with_own<R>(body: impl FnOnce(&Buffer) -> R) -> R {
    match OWN.with(Cell::get) {
        Some(buffer) => body(buffer),
        None => with_claimed(body),
    }
}

/// Never inlined, so that `AT_EXIT`'s address isn't reused across a Ruby call.
#[cold]
#[inline(never)]
fn with_claimed<R>(body: impl FnOnce(&Buffer) -> R) -> R {
    // Early, so that the collector's thread can be woken from inside a guard later.
    #[cfg(not(cc_loom))]
    if !crate::guard::is_inside() {
        super::fork::watch();
    }
    super::weight::start_weighing();
    let buffer = claim();
    OWN.with(|own| own.set(Some(buffer)));
    // A thread that is already exiting only borrows the buffer.
    #[cfg(not(cc_loom))]
    let _borrowed = AT_EXIT.try_with(|_| ()).is_err().then(|| GiveBack);
    body(buffer)
}

/// Adds a candidate.
///
/// # Safety
///
/// The object's `BUFFERED` flag is set, and is the caller's to hand over.
#[inline]
pub(super) unsafe fn push(object: Object) {
    with_own(|buffer| {
        // Release: the collector must see the link.
        let _ = buffer.newest.fetch_update(Release, Relaxed, |next| {
            object.prefix().next.store(next, Relaxed);
            Some(object.address())
        });
    });
}

/// Takes `object` back if it is the last candidate that this thread added.
#[inline]
pub(super) fn pop_if_newest(object: Object) -> bool {
    with_own(|Buffer { newest, .. }| {
        // Only we push, so if the object is still on top at the exchange, its link hasn't changed.
        newest.load(Relaxed) == object.address() && {
            let next = object.prefix().next.load(Relaxed);
            (newest.compare_exchange(object.address(), next, Release, Relaxed)).is_ok()
        }
    })
}

/// Candidates taken from one buffer. Each comes with its `BUFFERED` flag.
pub(super) struct Candidates(Option<Object>);

impl Iterator for Candidates {
    type Item = Object;

    #[inline]
    fn next(&mut self) -> Option<Object> {
        let object = self.0?;
        // SAFETY: `BUFFERED` keeps each candidate's memory, and its link, until we have handed it out.
        self.0 = unsafe { Object::at(object.prefix().next.load(Relaxed)) };
        self.0.into_iter().for_each(Object::prefetch);
        Some(object)
    }
}

impl Buffer {
    pub fn take(&self) -> Candidates {
        // SAFETY: `BUFFERED` keeps the memory. Acquire pairs with the pushes.
        Candidates(unsafe { Object::at(self.newest.swap(ptr::null_mut(), Acquire)) })
    }

    pub fn has_candidates(&self) -> bool {
        // Relaxed: a push that happened before this call is seen, and no more is promised.
        !self.newest.load(Relaxed).is_null()
    }
}

/// Takes every thread's candidates.
pub(super) fn take_all() -> impl Iterator<Item = Candidates> {
    all().filter(|it| it.has_candidates()).map(Buffer::take)
}

pub(super) fn any_candidates() -> bool {
    with_own(Buffer::has_candidates) || all().any(Buffer::has_candidates)
}

/// How many prefixed values are alive.
pub(super) fn live() -> usize {
    let sum = all().fold(0isize, |sum, it| sum.wrapping_add(it.live.0.load(Relaxed)));
    sum.max(0).cast_unsigned()
}

/// Frees the buffers of the threads that a forked child doesn't have.
pub(super) fn disown_others() {
    let own = OWN.with(Cell::get);
    for buffer in all().filter(|it| own.is_none_or(|own| !ptr::eq(own, *it))) {
        buffer.owned.store(false, Relaxed);
    }
}
