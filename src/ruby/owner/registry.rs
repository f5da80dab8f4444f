//! The owners that aren't gone, and the threads that they run on.
//!
//! A thread is known by its object's address, which Ruby pins while the thread lives.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU64,
};

use rb_sys::VALUE;

use super::{Owner, thread_end};
use crate::{guard::Lock, ruby::vm::running, wait::WaitList};

struct Registry {
    owners: BTreeMap<Owner, Record>,
    /// The same owners, each after its thread.
    by_thread: BTreeSet<(VALUE, Owner)>,
    next: NonZeroU64,
}

struct Record {
    thread: VALUE,
    /// By their ids, the lists on which someone may be waiting for what it holds.
    watchers: BTreeMap<usize, Watcher>,
    /// The number of them at which to drop those that nobody waits on any more.
    sweep_at: usize,
}

/// A list, and how many on it an owner's going wakes.
type Watcher = (WaitList, usize);

/// Those whom the going of some owners is to wake.
#[derive(Default)]
#[must_use]
pub(super) struct Departure(Vec<Watcher>);

impl Departure {
    /// Call it outside every lock: each wake-up is a system call.
    pub(super) fn announce(self) {
        self.0.iter().for_each(|(list, count)| list.notify(*count));
    }
}

/// Locked before a wait list, never after.
static REGISTRY: Lock<Registry> = Lock::new(Registry {
    owners: BTreeMap::new(),
    by_thread: BTreeSet::new(),
    next: NonZeroU64::MIN,
});

pub(super) fn install() {
    extern "C" fn child() {
        let survivor = running::thread_if_any();
        thread_end::forked(survivor);
        // Wakes nobody: the waiters are in the parent.
        REGISTRY.with(|all| {
            all.owners.retain(|_, it| Some(it.thread) == survivor);
            all.by_thread.retain(|it| Some(it.0) == survivor);
        });
    }
    crate::fork::in_child(child);
}

pub(super) fn issue(thread: VALUE) -> Owner {
    REGISTRY.with(|all| {
        let owner = Owner(all.next);
        all.next = all.next.saturating_add(1);
        let record = Record {
            thread,
            watchers: BTreeMap::new(),
            sweep_at: 0,
        };
        all.owners.insert(owner, record);
        all.by_thread.insert((thread, owner));
        owner
    })
}

/// Whether `owner` isn't gone. Its going will then wake so many on the list in `watcher`.
pub(super) fn is_alive(owner: Owner, watcher: Option<(&WaitList, usize)>) -> bool {
    let thread = REGISTRY.with(|all| {
        let record = all.owners.get_mut(&owner)?;
        if let Some((list, count)) = watcher
            && !record.watchers.contains_key(&list.id())
        {
            record.sweep();
            record.watchers.insert(list.id(), (list.clone(), count));
        }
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
    let mut departure = Departure::default();
    REGISTRY.with(|all| all.remove(owner, &mut departure));
    departure.announce();
}

/// Ends every owner on `thread`.
pub(super) fn end_thread(thread: VALUE) -> Departure {
    let first = (thread, Owner(NonZeroU64::MIN));
    let last = (thread, Owner(NonZeroU64::MAX));
    let mut departure = Departure::default();
    REGISTRY.with(|all| {
        while let Some(&(_, owner)) = all.by_thread.range(first..=last).next() {
            all.remove(owner, &mut departure);
        }
    });
    departure
}

/// Wakes all who wait for any owner.
pub(super) fn wake_every_watcher() {
    let watchers = REGISTRY.with(|all| {
        let lists = all.owners.values().flat_map(|it| it.watchers.values());
        lists.map(|(list, _)| (list.clone(), usize::MAX)).collect()
    });
    Departure(watchers).announce();
}

impl Registry {
    fn remove(&mut self, owner: Owner, departure: &mut Departure) {
        if let Some(record) = self.owners.remove(&owner) {
            self.by_thread.remove(&(record.thread, owner));
            departure.0.extend(record.watchers.into_values());
        }
    }
}

impl Record {
    /// A waiter that its list doesn't count yet watches again before it sleeps.
    fn sweep(&mut self) {
        if self.watchers.len() >= self.sweep_at {
            self.watchers.retain(|_, (list, _)| list.waiting() != 0);
            self.sweep_at = 2 * self.watchers.len() + 8;
        }
    }
}
