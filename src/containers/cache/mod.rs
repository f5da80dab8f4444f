//! [`Cache`], and the policy that every cache is built on.

mod chain;
mod clock;
pub(crate) mod expiry;
pub(crate) mod order;
pub(crate) mod policy;

use std::{
    borrow::Borrow,
    fmt,
    hash::{BuildHasher, Hash, RandomState},
    time::Duration,
};

use order::{Order, Terms, Usage, Victim};
pub use policy::CacheStats;
use policy::Policy;
use smallvec::SmallVec;

use super::map::table::Segment;
use crate::{Trace, Tracer, cc::ItemGauge};

/// A [`Map`](super::Map) with a bound, which evicts what was least used, and an optional expiry.
///
/// Values are cloned out. `Eq` and `Clone` run inside a [`GcGuard`](crate::GcGuard): they must be
/// quick, and must not use the cache.
///
/// ```
/// let cache = holdfast::containers::Cache::new(2, None);
/// cache.insert("used", 1);
/// cache.insert("idle", 2);
/// cache.get("used");
/// cache.insert("new", 3);
/// assert_eq!([cache.get("used"), cache.get("idle")], [Some(1), None]);
/// assert_eq!(cache.stats().evictions, 1);
/// ```
pub struct Cache<K, V> {
    table: Segment<Entry<K, V>>,
    hasher: RandomState,
    gauge: ItemGauge<(K, V)>,
    policy: Policy,
}

struct Entry<K, V> {
    pair: (K, V),
    usage: Usage,
}

/// Entries that have left, to be dropped once the lock is released.
type Evicted<K, V> = SmallVec<[Entry<K, V>; 2]>;

enum Insertion {
    Done,
    NeedsRoom,
    NeedsSplit,
}

impl<K, V> Cache<K, V> {
    /// Makes a cache of at most `max` entries, each of which expires `ttl` after it was stored.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn new(max: usize, ttl: Option<Duration>) -> Self {
        Self {
            table: Segment::default(),
            hasher: RandomState::new(),
            gauge: ItemGauge::new(),
            policy: Policy::new(max, usize::MAX, ttl),
        }
    }

    /// Drops the entries that have expired, and counts the rest.
    ///
    /// ```
    /// let cache = holdfast::containers::Cache::new(2, None);
    /// (1..=5).for_each(|key| cache.insert(key, ()));
    /// assert_eq!(cache.len(), 2);
    /// ```
    pub fn len(&self) -> usize {
        loop {
            let mut evicted = Evicted::new();
            let evict = |victim: &_| self.evict(victim, &mut evicted);
            if let Some(len) = self.policy.order.with(|order| order.fresh_len(evict)) {
                return len;
            }
        }
    }

    /// Whether there are no entries, or only expired ones.
    ///
    /// ```
    /// let cache = holdfast::containers::Cache::new(8, Some(std::time::Duration::from_millis(1)));
    /// cache.insert("token", 1);
    /// std::thread::sleep(std::time::Duration::from_millis(20));
    /// assert!(cache.is_empty());
    /// ```
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The counts of hits, misses and evictions.
    pub fn stats(&self) -> CacheStats {
        self.policy.stats()
    }

    /// Drops every entry. An entry that another thread adds meanwhile may stay.
    ///
    /// ```
    /// let cache = holdfast::containers::Cache::new(8, None);
    /// cache.insert("token", 1);
    /// cache.clear();
    /// assert_eq!(cache.get("token"), None);
    /// ```
    pub fn clear(&self) {
        self.table.walk(|segment| {
            let (_removed, is_leaf) = self.policy.order.with(|order| {
                let dismiss = |entry: &mut Entry<K, V>| {
                    order.dismiss(&mut entry.usage);
                    true
                };
                segment.write_own(|entries| (entries.remove_all(dismiss), segment.is_leaf()))
            });
            is_leaf
        });
        self.policy.order.with(Order::reset_if_empty);
    }

    fn evict(&self, victim: &Victim, evicted: &mut Evicted<K, V>) -> bool {
        self.table.write(victim.hash, |entries, _| {
            let entry = entries.find_mut(victim.hash, |entry| victim.is(&entry.usage));
            if entry.is_some_and(|entry| !victim.must_go(&mut entry.usage)) {
                return false;
            }
            evicted.extend(entries.remove(victim.hash, |entry| entry.usage.is_out()));
            true
        })
    }
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// A clone of the key's value, unless it has expired. It counts as a use, and as a hit or a miss.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let hash = self.hasher.hash_one(key);
        let value = self.table.read(hash, |entries, _| {
            let entry = entries.find(hash, |entry| entry.pair.0.borrow() == key)?;
            entry.usage.is_fresh().then(|| {
                entry.usage.note_use();
                entry.pair.1.clone()
            })
        });
        self.policy.count(value.is_some());
        value
    }

    /// Stores `value`, evicting another entry if there is no room.
    pub fn insert(&self, key: K, value: V) {
        let hash = self.hasher.hash_one(&key);
        let pair = (key, value);
        let bytes = self.gauge.weigh(&pair);
        // Out here, so that whatever is left over is dropped outside the lock.
        let (mut new, mut evicted, mut len) = (Some(pair), Evicted::new(), 0);
        while !self.policy.order.with(|order| {
            len = order.len() + 1;
            let mut evict = |victim: &_| self.evict(victim, &mut evicted);
            order.expire(2, &mut evict);
            loop {
                match self.try_insert(order, hash, &mut new) {
                    Insertion::Done => return true,
                    Insertion::NeedsRoom if order.make_room(&mut evict) => {}
                    Insertion::NeedsRoom => return false,
                    Insertion::NeedsSplit => {
                        self.table.split(hash, &Segment::new_children(), |_, _| {});
                    }
                }
            }
        }) {}
        if let Some(bytes) = bytes {
            self.gauge.raise(bytes, len);
        }
    }

    /// Takes the key's value out, unless it has expired.
    ///
    /// ```
    /// let cache = holdfast::containers::Cache::new(8, None);
    /// cache.insert("token", 1);
    /// assert_eq!([cache.remove("token"), cache.remove("token")], [Some(1), None]);
    /// ```
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key);
        let (is_fresh, (_, value)) = self.policy.order.with(|order| {
            let mut entry = self.table.write(hash, |entries, _| {
                entries.remove(hash, |entry| entry.pair.0.borrow() == key)
            })?;
            let is_fresh = entry.usage.is_fresh();
            order.dismiss(&mut entry.usage);
            Some((is_fresh, entry.pair))
        })?;
        is_fresh.then_some(value)
    }

    fn try_insert(&self, order: &mut Order, hash: u64, new: &mut Option<(K, V)>) -> Insertion {
        self.table.write(hash, |entries, _| {
            let (key, value) = new.as_mut().expect("it is taken only when done");
            let mut usage = Usage::default();
            if let Some(entry) = entries.find_mut(hash, |entry| entry.pair.0 == *key) {
                // It has its room already.
                _ = order.admit(hash, &mut entry.usage, Terms::default());
                std::mem::swap(&mut entry.pair.1, value);
            } else if self.table.is_crowded(hash, entries) {
                return Insertion::NeedsSplit;
            } else if !order.admit(hash, &mut usage, Terms::default()) {
                return Insertion::NeedsRoom;
            } else if let Some(pair) = new.take() {
                entries.add(hash, Entry { pair, usage });
            }
            Insertion::Done
        })
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Cache").field("stats", &self.stats())).finish_non_exhaustive()
    }
}

// SAFETY: the cache owns its entries, lends them only inside a guard, and just drops them in the end.
unsafe impl<K: Trace, V: Trace> Trace for Cache<K, V> {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        (self.table).trace::<(K, V)>(tracer, |entry, tracer| tracer.visit(&entry.pair));
    }

    fn is_type_tracked() -> bool {
        <(K, V)>::is_type_tracked()
    }

    fn __owned_bytes(&self, budget: &mut u32) -> usize {
        self.gauge
            .attach(budget, |visit| self.table.for_each(|it| visit(&it.pair)));
        0
    }
}
