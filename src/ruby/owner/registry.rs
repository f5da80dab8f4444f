//! The owners that aren't gone, and the threads that they run on.
//!
//! A thread is known by its object's address, which Ruby pins while the thread lives.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU64,
    sync::LazyLock,
};

use rb_sys::VALUE;

use super::{Owner, thread_end};
use crate::{guard::Lock, wait::WaitList};

struct Registry {
    owners: BTreeMap<Owner, Record>,
    /// The same owners, each after its thread.
    by_thread: BTreeSet<(VALUE, Owner)>,
    next: NonZeroU64,
}

struct Record {
    thread: VALUE,
    /// Someone may be waiting for what it holds. Most owners go without waking anybody.
    watched: bool,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    owners: BTreeMap::new(),
    by_thread: BTreeSet::new(),
    next: NonZeroU64::MIN,
});

/// Notified when a watched owner goes.
pub(super) fn departures() -> &'static WaitList {
    static DEPARTURES: LazyLock<WaitList> = LazyLock::new(WaitList::default);
    &DEPARTURES
}

pub(super) fn install() {
    extern "C" fn child() {
        // SAFETY: both only read this native thread's own state, the second only if it has any.
        let survivor =
            unsafe { (rb_sys::ruby_native_thread_p() != 0).then(|| rb_sys::rb_thread_current()) };
        thread_end::forked(survivor);
        // Wakes nobody: the waiters are in the parent.
        REGISTRY.with(|all| {
            all.owners.retain(|_, it| Some(it.thread) == survivor);
            all.by_thread.retain(|it| Some(it.0) == survivor);
        });
    }
    departures();
    // SAFETY: the handler is a plain function. It runs after `fork`'s own, which reopens the locks.
    let status = unsafe { libc::pthread_atfork(None, None, Some(child)) };
    assert_eq!(status, 0, "no memory for fork handlers");
}

pub(super) fn issue(thread: VALUE) -> Owner {
    REGISTRY.with(|all| {
        let owner = Owner(all.next);
        all.next = all.next.saturating_add(1);
        let watched = false;
        all.owners.insert(owner, Record { thread, watched });
        all.by_thread.insert((thread, owner));
        owner
    })
}

/// Has `owner`'s going notify [`departures`]. Returns false if it is gone already.
pub(super) fn watch(owner: Owner) -> bool {
    let thread = REGISTRY.with(|all| {
        let record = all.owners.get_mut(&owner)?;
        record.watched = true;
        Some(record.thread)
    });
    thread.is_some_and(|thread| !thread_end::is_unannounced(thread))
}

pub(super) fn thread_of(owner: Owner) -> Option<VALUE> {
    REGISTRY.with(|all| all.owners.get(&owner).map(|record| record.thread))
}

pub(super) fn share_a_thread(one: Owner, other: Owner) -> bool {
    REGISTRY.with(|all| {
        let thread = all.owners.get(&one).map(|record| record.thread);
        thread.is_some_and(|thread| all.by_thread.contains(&(thread, other)))
    })
}

/// The fiber was collected.
pub(super) fn end_fiber(owner: Owner) {
    if REGISTRY.with(|all| all.remove(owner)) {
        departures().notify_all();
    }
}

/// Ends every owner on `thread`. Returns whether [`departures`] is to be notified.
#[must_use]
pub(super) fn end_thread(thread: VALUE) -> bool {
    let first = (thread, Owner(NonZeroU64::MIN));
    let last = (thread, Owner(NonZeroU64::MAX));
    REGISTRY.with(|all| {
        let mut watched = false;
        while let Some(&(_, owner)) = all.by_thread.range(first..=last).next() {
            watched |= all.remove(owner);
        }
        watched
    })
}

impl Registry {
    /// Returns whether it was watched.
    fn remove(&mut self, owner: Owner) -> bool {
        self.owners.remove(&owner).is_some_and(|record| {
            self.by_thread.remove(&(record.thread, owner));
            record.watched
        })
    }
}
