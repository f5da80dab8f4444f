//! A map of Ruby objects, which is also a cache when its [`Retention`] has a bound.
//!
//! Keys and values are shareable, so the table holds bare references and a read copies nothing. The
//! exception is a cache that copies, whose values are parcels: see [`slot`].
//! Only callers with the GVL touch it, and no safepoint lies between the table and their stack.

mod cards;
mod claim;
mod compute;
mod probe;
mod read;
mod retention;
mod slot;
mod update;
mod write;

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::*},
    },
};

use claim::Claim;
use magnus::{Error, Ruby, block::Proc, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;
pub(crate) use retention::Rules;
pub use retention::{Retention, Unbounded};
use slot::Slot;

use super::shared::SharedRef;
use crate::{
    containers::map::table::{Entries, Segment},
    ruby::{
        gc::{container::Container, mark::Marker},
        object::kept_block::shareable_block,
        owner::fairness::Fairness,
        vm::raw,
    },
    wait::WaitList,
};

/// A hash table that Ractors can share. Keys match as in `Hash`, and what isn't shareable is stored
/// as a deeply frozen copy. Read and write through a [`SharedRef`].
///
/// A write waits while another fiber computes that key, and raises `Holdfast::TimeoutError` when its
/// timeout runs out. It raises `ThreadError` if the wait could never end. Reads never wait.
///
/// ```
/// use holdfast::ruby::{Map, SharedRef, Timeout, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Registry")?.obj_alloc()?;
/// let map = SharedRef::initialize(ruby, &object, Map::new())?;
/// map.put(ruby, ruby.eval("[:a, 1]")?, ruby.eval("+'text'")?, Timeout::NONE)?;
/// let stored = map.get(ruby.eval("[:a, 1]")?)?.unwrap();
/// assert!(stored.is_frozen());
/// assert_eq!(stored.to_string(), "text");
/// assert_eq!((map.len(), map.is_empty(), map.num_waiting()), (1, false, 0));
/// # Ok(()) }).unwrap();
/// ```
pub struct Map<R: Retention = Unbounded> {
    table: MapSegment<R>,
    /// The key of the hash.
    seed: u64,
    /// A shareable Proc, or 0. Set once, before the map is shared, so Relaxed will do.
    default_proc: AtomicUsize,
    /// Keeps a loop of blocks on one key from starving that key's other writers.
    fairness: Fairness,
    /// Only counts the writers that wait. Each sleeps on its own claim's list.
    waiters: WaitList,
    pub(crate) rules: R,
}

pub(crate) type MapSegment<R> = Segment<Entry<<R as Rules>::Usage>>;

pub(crate) struct Entry<U> {
    key: VALUE,
    /// Empty only under a claim. A map's consumers may swap one value for another where there is no
    /// claim; all else changes under the marker alone.
    value: Slot,
    claim: Option<Arc<Claim>>,
    pub(crate) usage: U,
}

impl<U> Entry<U> {
    fn references(&self) -> impl Iterator<Item = VALUE> {
        let key = Some(self.key).filter(|&key| raw::is_heap(key));
        self.value.object().into_iter().chain(key)
    }

    /// Drops the value of the entry that `is_it` picks, if `may_go` agrees. Returns false if it doesn't.
    pub(crate) fn evict(
        rules: &impl Rules,
        entries: &mut Entries<Self>,
        hash: u64,
        is_it: impl FnMut(&Self) -> bool,
        may_go: impl FnOnce(&mut U) -> bool,
    ) -> bool {
        let Some(entry) = entries.find_mut(hash, is_it) else {
            return true;
        };
        if !may_go(&mut entry.usage) {
            return false;
        }
        entry.value.set(rules, None);
        entries.remove(hash, Self::is_void);
        true
    }

    /// Whether there is no reason left to keep the entry.
    fn is_void(&self) -> bool {
        self.value.word().is_none() && self.claim.is_none()
    }
}

impl Map {
    /// Makes an empty map.
    pub fn new() -> Self {
        Self::with(Unbounded::default())
    }
}

impl Default for Map {
    fn default() -> Self {
        Self::new()
    }
}

impl<R: Retention> Map<R> {
    pub(crate) fn with(rules: R) -> Self {
        Self {
            table: Segment::default(),
            seed: RandomState::new().hash_one(()),
            default_proc: AtomicUsize::new(0),
            fairness: Fairness::default(),
            waiters: WaitList::default(),
            rules,
        }
    }

    /// How many keys have a value.
    pub fn len(&self) -> usize {
        self.rules.len(&self.table)
    }

    /// Whether no key has a value.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many threads and fibers are waiting for keys that blocks hold.
    pub fn num_waiting(&self) -> usize {
        self.waiters.waiting()
    }

    /// The word of the entry's value, unless it has expired.
    #[inline]
    fn value_of(entry: &Entry<R::Usage>) -> Option<VALUE> {
        entry.value.word().filter(|_| R::is_fresh(&entry.usage))
    }
}

/// A block for missing keys, like that of `Hash.new`.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let map = SharedRef::initialize(ruby, &object, Map::new())?;
/// map.set_default_proc(ruby, ruby.eval("Kernel.instance_eval { proc { |key| key * 2 } }")?)?;
/// assert_eq!(map.default_proc().unwrap().call::<_, u8>((21,))?, 42);
/// # Ok(()) }).unwrap();
/// ```
impl<R: Retention> SharedRef<'_, Map<R>> {
    /// Keeps a shareable copy of `block`, for [`default_proc`](Self::default_proc) to return.
    /// It raises once the map is frozen, so call it from `initialize`.
    pub fn set_default_proc(self, ruby: &Ruby, block: Proc) -> Result<(), Error> {
        self.as_value().check_frozen()?;
        let block = shareable_block(ruby, block)?.as_raw();
        self.default_proc.store(block as usize, Relaxed);
        // SAFETY: the Proc is on our stack.
        unsafe { self.written(&[block]) };
        Ok(())
    }

    /// What to call for a missing key. The map itself never calls it.
    #[inline]
    pub fn default_proc(self) -> Option<Proc> {
        let block = self.default_proc.load(Relaxed) as VALUE;
        // SAFETY: the map marks it.
        (block != 0).then(|| Proc::from_value(unsafe { raw::value(block) }))?
    }
}

impl<R: Retention> Container for Map<R> {
    fn mark(&self, marker: &mut Marker) {
        cards::mark(&self.table, marker);
        let block = self.default_proc.load(Relaxed) as VALUE;
        if block != 0 {
            marker.add(block);
        }
        self.rules.mark(marker);
        marker.add_bytes(self.table.bytes());
    }
}
