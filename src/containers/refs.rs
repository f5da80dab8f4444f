//! What items refer to in another heap, summed up so that a marker needn't visit each item.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

/// Adds an item to a list.
pub(crate) type ListRefs<T> = fn(&T, &mut RefList);

/// The foreign references of some items, and the memory that those items own.
#[derive(Default)]
pub(crate) struct RefList {
    /// May hold duplicates.
    pub(crate) references: Vec<usize>,
    pub(crate) bytes: usize,
}

impl RefList {
    pub(crate) fn remove_duplicates(&mut self) {
        self.references.sort_unstable();
        self.references.dedup();
        self.references.shrink_to_fit();
    }
}

/// The sum of lists that come and go.
#[derive(Default)]
pub(crate) struct RefCounts {
    /// How often each reference has been added and not yet removed; never zero.
    counts: FxHashMap<usize, usize>,
    bytes: usize,
}

impl RefCounts {
    pub(crate) fn add(&mut self, refs: &RefList) {
        self.bytes += refs.bytes;
        for &reference in &refs.references {
            *self.counts.entry(reference).or_default() += 1;
        }
    }

    pub(crate) fn remove(&mut self, refs: &RefList) {
        self.bytes -= refs.bytes;
        for &reference in &refs.references {
            if let Entry::Occupied(mut count) = self.counts.entry(reference) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
        // Walking the table costs its capacity, not its length.
        if self.counts.len() < self.counts.capacity() / 8 {
            self.counts.shrink_to(2 * self.counts.len());
        }
    }

    /// Adds each distinct reference to `refs`, once.
    pub(crate) fn report(&self, refs: &mut RefList) {
        refs.bytes += self.bytes;
        refs.references.extend(self.counts.keys());
    }
}
