//! A priority queue's storage: items in order of priority, and those that aren't due yet.

use std::{collections::BTreeMap, mem::take, time::Instant};

use crate::containers::{
    Priority,
    refs::{ListRefs, RefCounts, RefList},
};

pub(super) struct Ranked<T> {
    /// The second part of each key is the order of arrival, which breaks ties.
    ready: BTreeMap<(Priority, u64), T>,
    delayed: BTreeMap<(Instant, u64), (Priority, T)>,
    arrivals: u64,
    /// The references of all the items.
    counts: RefCounts,
    /// Empty between calls, and kept for its memory.
    scratch: RefList,
    /// None for as long as no item has had anything to report.
    pub(super) list_refs: Option<ListRefs<T>>,
}

impl<T> Ranked<T> {
    pub(super) fn new() -> Self {
        Self {
            ready: BTreeMap::new(),
            delayed: BTreeMap::new(),
            arrivals: 0,
            counts: RefCounts::default(),
            scratch: RefList::default(),
            list_refs: None,
        }
    }

    pub(super) fn push(&mut self, item: T, priority: Priority, due: Option<Instant>) {
        self.account(&item, RefCounts::add);
        // An item that fell due earlier has arrived earlier.
        self.promote();
        self.arrivals += 1;
        match due {
            Some(due) => _ = self.delayed.insert((due, self.arrivals), (priority, item)),
            None => _ = self.ready.insert((priority, self.arrivals), item),
        }
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.promote();
        let (_, item) = self.ready.pop_first()?;
        self.account(&item, RefCounts::remove);
        Some(item)
    }

    pub(super) fn first(&mut self) -> Option<&T> {
        self.promote();
        self.ready.values().next()
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.keys().next().map(|&(due, _)| due)
    }

    pub(super) fn len(&self) -> usize {
        self.ready.len() + self.delayed.len()
    }

    /// The ready items in the order that they would be popped, then the rest by when they are due.
    pub(super) fn items(&mut self) -> impl Iterator<Item = &T> {
        self.promote();
        self.ready
            .values()
            .chain(self.delayed.values().map(|(_, item)| item))
    }

    pub(super) fn change_each(&mut self, change: impl Fn(&mut T)) {
        // Set aside, so that the counts can follow each item's new size.
        let (mut ready, mut delayed) = (take(&mut self.ready), take(&mut self.delayed));
        for item in ready
            .values_mut()
            .chain(delayed.values_mut().map(|(_, item)| item))
        {
            self.account(item, RefCounts::remove);
            change(item);
            self.account(item, RefCounts::add);
        }
        (self.ready, self.delayed) = (ready, delayed);
    }

    pub(super) fn report(&self, refs: &mut RefList) {
        self.counts.report(refs);
        // A B-tree's nodes are about two thirds full.
        refs.bytes += self.len() * size_of::<(Priority, u64, T)>() * 3 / 2;
    }

    fn promote(&mut self) {
        if self.delayed.is_empty() {
            return;
        }
        let now = Instant::now();
        while let Some(due) = self
            .delayed
            .first_entry()
            .filter(|first| first.key().0 <= now)
        {
            let (priority, item) = due.remove();
            self.arrivals += 1;
            self.ready.insert((priority, self.arrivals), item);
        }
    }

    fn account(&mut self, item: &T, change: fn(&mut RefCounts, &RefList)) {
        if let Some(list_refs) = self.list_refs {
            list_refs(item, &mut self.scratch);
            change(&mut self.counts, &self.scratch);
            self.scratch.bytes = 0;
            self.scratch.references.clear();
            self.scratch.references.shrink_to(64);
        }
    }
}
