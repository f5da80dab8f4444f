//! What items refer to in another heap, summed up so that a marker needn't visit each item.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

/// Adds an item to a census.
pub(crate) type Survey<T> = fn(&T, &mut Census);

/// The foreign references of some items, and the memory that those items own.
#[derive(Default)]
pub(crate) struct Census {
    /// May hold duplicates.
    pub(crate) references: Vec<usize>,
    pub(crate) bytes: usize,
}

impl Census {
    pub(crate) fn remove_duplicates(&mut self) {
        self.references.sort_unstable();
        self.references.dedup();
        self.references.shrink_to_fit();
    }
}

/// The sum of censuses that come and go.
#[derive(Default)]
pub(crate) struct Ledger {
    /// How often each reference has been added and not yet removed; never zero.
    counts: FxHashMap<usize, usize>,
    bytes: usize,
}

impl Ledger {
    pub(crate) fn add(&mut self, census: &Census) {
        self.bytes += census.bytes;
        for &reference in &census.references {
            *self.counts.entry(reference).or_default() += 1;
        }
    }

    pub(crate) fn remove(&mut self, census: &Census) {
        self.bytes -= census.bytes;
        for &reference in &census.references {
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

    /// Adds each distinct reference to `census`, once.
    pub(crate) fn report(&self, census: &mut Census) {
        census.bytes += self.bytes;
        census.references.extend(self.counts.keys());
    }
}
