//! [`Map`], and the table that every map and cache is built on.

pub(crate) mod table;

use std::{
    borrow::Borrow,
    fmt,
    hash::{BuildHasher, Hash, RandomState},
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use crossbeam_utils::CachePadded;
use table::{Entries, Segment};

use crate::{
    Trace, Tracer,
    cc::{ItemGauge, Settle},
};

/// A hash map for many threads, whose readers don't slow each other down.
///
/// Values are cloned out, so store a [`Cc`](crate::Cc) to share one. `Eq`, `Clone` and the closures
/// that its methods take run inside a [`GcGuard`](crate::GcGuard), so they must be quick. The closure of
/// [`for_each`](Self::for_each) may read the map. Any other use of the map from inside a closure panics
/// if the call would wait for itself.
///
/// ```
/// use holdfast::{Cc, containers::Map};
///
/// let pages: Map<String, Cc<str>> = Map::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| pages.insert("/".into(), "home".into()));
///     scope.spawn(|| pages.insert("/about".into(), "us".into()));
/// });
/// assert_eq!(pages.get("/").as_deref(), Some("home"));
/// assert_eq!(pages.len(), 2);
///
/// assert_eq!(pages.remove("/about").as_deref(), Some("us"));
/// pages.clear();
/// assert!(pages.is_empty());
/// ```
pub struct Map<K, V> {
    table: Segment<(K, V)>,
    hasher: RandomState,
    gauge: ItemGauge<(K, V)>,
    /// Changed inside the entry's guard, so never below zero. Relaxed: it publishes nothing.
    len: CachePadded<AtomicUsize>,
}

impl<K, V> Map<K, V> {
    /// Makes an empty map, with a hash key of its own.
    pub fn new() -> Self {
        Self {
            table: Segment::default(),
            hasher: RandomState::new(),
            gauge: ItemGauge::new(),
            len: CachePadded::default(),
        }
    }

    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Visits the entries in no set order. An entry that is in the map for the whole call is visited once.
    ///
    /// ```
    /// let stock = holdfast::containers::Map::new();
    /// stock.insert("apples", 3);
    /// stock.insert("pears", 4);
    /// let mut total = 0;
    /// stock.for_each(|_, count| total += count);
    /// assert_eq!(total, 7);
    /// ```
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        self.table.for_each(|(key, value)| visit(key, value));
    }

    /// Drops every entry. An entry that another thread adds meanwhile may stay.
    pub fn clear(&self) {
        self.remove_where(|_| true);
    }

    /// Drops the entries for which `keep` returns false. It is atomic for each key, and an entry that is
    /// there throughout is offered once. If `keep` panics, the entries that it hasn't refused stay.
    ///
    /// ```
    /// let stock = holdfast::containers::Map::new();
    /// stock.insert("apples", 3);
    /// stock.insert("pears", 0);
    /// stock.retain(|_, count| *count > 0);
    /// assert_eq!((stock.get("apples"), stock.len()), (Some(3), 1));
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        let _settle = Settle;
        // A panic waits until the entries that have left are counted, and dropped outside the guard.
        let mut panic = None;
        self.remove_where(|entry| {
            let ask = AssertUnwindSafe(|| !keep(&entry.0, &mut entry.1));
            let is_unwanted = panic.is_none()
                && catch_unwind(ask).unwrap_or_else(|thrown| {
                    panic = Some(thrown);
                    false
                });
            self.gauge.add(entry, || self.len() - 1);
            is_unwanted
        });
        if let Some(panic) = panic {
            resume_unwind(panic);
        }
    }

    fn remove_where(&self, mut is_unwanted: impl FnMut(&mut (K, V)) -> bool) {
        self.table.walk(|segment| {
            let (_removed, is_leaf) = segment.write_own(|entries| {
                let removed = entries.remove_all(&mut is_unwanted);
                self.len.fetch_sub(removed.len(), Relaxed);
                (removed, segment.is_leaf())
            });
            is_leaf
        });
    }
}

impl<K: Hash + Eq, V> Map<K, V> {
    /// A clone of the key's value.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let hash = self.hasher.hash_one(key);
        self.table.read(hash, |entries, _| {
            let found = entries.find(hash, |(stored, _)| stored.borrow() == key);
            found.map(|(_, value)| value.clone())
        })
    }

    /// Stores `value`, and returns the one that it replaced.
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        let hash = self.hasher.hash_one(&key);
        let entry = (key, value);
        self.gauge.add(&entry, || self.len());
        // Out here, so that whatever is left over is dropped outside the guard.
        let mut new = Some(entry);
        let mut settle = |entries: &mut Entries<(K, V)>, _: &_| {
            let (key, value) = new.as_mut().expect("it is taken only to end the loop");
            if let Some((_, stored)) = entries.find_mut(hash, |(stored, _)| stored == key) {
                std::mem::swap(stored, value);
            } else if self.table.is_crowded(hash, entries) {
                return false;
            } else if let Some(entry) = new.take() {
                entries.add(hash, entry);
                self.len.fetch_add(1, Relaxed);
            }
            true
        };
        while !self.table.write(hash, &mut settle) {
            self.table.split(hash, &Segment::new_children(), |_, _| {});
        }
        new.map(|(_, value)| value)
    }

    /// Changes one key's value atomically, and returns what `change` returns.
    ///
    /// `change` is called once, with the value or with `None`. Whatever it leaves in the `Option` is stored,
    /// even if it panics, and leaving `None` removes the entry.
    ///
    /// ```
    /// let visits = holdfast::containers::Map::new();
    /// std::thread::scope(|scope| {
    ///     for _ in 0..4 {
    ///         scope.spawn(|| visits.update("/", |count| *count.get_or_insert(0) += 1));
    ///     }
    /// });
    /// assert_eq!(visits.update("/", Option::take), Some(4));
    /// assert!(visits.is_empty());
    /// ```
    pub fn update<R>(&self, key: K, change: impl FnOnce(&mut Option<V>) -> R) -> R {
        let _settle = Settle;
        let hash = self.hasher.hash_one(&key);
        // Out here, so that a key which isn't stored is dropped outside the guard.
        let (mut given, mut stored, mut change) = (Some(key), None, Some(change));
        let mut attempt = |entries: &mut Entries<(K, V)>, _: &_| {
            let mut value = None;
            match entries.remove(hash, |(key, _)| Some(key) == given.as_ref()) {
                Some(entry) => (stored, value) = (Some(entry.0), Some(entry.1)),
                None if self.table.is_crowded(hash, entries) => return None,
                None => {}
            }
            let change = change.take().expect("it is taken only to end the loop");
            let outcome = catch_unwind(AssertUnwindSafe(|| change(&mut value)));
            match (stored.is_some(), value.is_some()) {
                (false, true) => _ = self.len.fetch_add(1, Relaxed),
                (true, false) => _ = self.len.fetch_sub(1, Relaxed),
                _ => {}
            }
            if let Some(value) = value {
                let key = stored.take().or_else(|| given.take());
                let entry = (key.expect("the given one is still there"), value);
                self.gauge.add(&entry, || self.len() - 1);
                entries.add(hash, entry);
            }
            Some(outcome)
        };
        loop {
            match self.table.write(hash, &mut attempt) {
                Some(outcome) => return outcome.unwrap_or_else(|panic| resume_unwind(panic)),
                None => _ = self.table.split(hash, &Segment::new_children(), |_, _| {}),
            }
        }
    }

    /// Takes the key's value out.
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key);
        let removed = self.table.write(hash, |entries, _| {
            let removed = entries.remove(hash, |(stored, _)| stored.borrow() == key);
            removed.inspect(|_| _ = self.len.fetch_sub(1, Relaxed))
        });
        removed.map(|(_, value)| value)
    }
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> fmt::Debug for Map<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Map").field("len", &self.len())).finish_non_exhaustive()
    }
}

// SAFETY: the map owns its entries, lends them only inside a guard, and just drops them in the end.
unsafe impl<K: Trace, V: Trace> Trace for Map<K, V> {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        (self.table).trace::<(K, V)>(tracer, |entry, tracer| tracer.visit(entry));
    }

    fn is_type_tracked() -> bool {
        <(K, V)>::is_type_tracked()
    }

    fn __owned_bytes(&self, budget: &mut u32) -> usize {
        self.gauge
            .attach(budget, |visit| self.table.for_each(visit));
        0
    }
}

#[cfg(all(test, loom))]
mod tests {
    use loom::{sync::Arc, thread};

    use super::table::Segment;

    /// Hashes that go to different children.
    const HASHES: [u64; 3] = [0, 0x80_0000, 0xff_0000];

    /// Runs `race` on a full segment while another thread splits it.
    fn beside_a_split(race: fn(&Segment<u64>)) {
        let mut model = loom::model::Builder::new();
        (model.preemption_bound, model.max_branches) = (Some(2), 100_000);
        model.check(move || {
            let table = Arc::new(Segment::default());
            (HASHES[..2].iter()).for_each(|&hash| table.write(hash, |all, _| all.add(hash, hash)));
            let splitter = thread::Builder::new().stack_size(1 << 20).spawn({
                let table = table.clone();
                move || {
                    assert!(
                        table
                            .split(0, &Segment::new_children(), |_, _| {})
                            .is_some()
                    )
                }
            });
            race(&table);
            splitter.unwrap().join().unwrap();
            assert!(table.read_own(|all| all.iter().next().is_none()));
        });
    }

    fn has(table: &Segment<u64>, hash: u64) -> bool {
        table.read(hash, |all, _| all.find(hash, |_| true).is_some())
    }

    #[test]
    fn loom_a_reader_finds_its_entry_during_a_split() {
        beside_a_split(|table| assert!(has(table, HASHES[1])));
    }

    #[test]
    fn loom_an_entry_added_during_a_split_stays() {
        beside_a_split(|table| {
            table.write(HASHES[2], |all, _| all.add(HASHES[2], 0));
            assert!(has(table, HASHES[2]));
        });
    }

    #[test]
    fn loom_a_walk_sees_each_entry_once_during_a_split() {
        beside_a_split(|table| {
            let mut seen = Vec::new();
            table.for_each(|&hash| seen.push(hash));
            seen.sort_unstable();
            assert_eq!(seen, HASHES[..2]);
        });
    }
}
