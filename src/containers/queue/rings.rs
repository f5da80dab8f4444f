//! A queue's storage: a chain of crossbeam's rings. They take no lock, but a push or pop spins while
//! another thread is between claiming the same slot and finishing with it.
//!
//! Consumers push to the last ring and pop from the first. Only the guard's marker changes the
//! chain, which happens once in a thousand items, and only while there is a backlog.

use std::collections::VecDeque;

use crossbeam_queue::ArrayQueue;

use crate::containers::refs::{ListRefs, RefCounts, RefList};

const SMALLEST: usize = if cfg!(loom) { 1 } else { 16 };
/// Bounds both the memory of a drained queue and the items that a marker visits one by one.
pub(super) const LARGEST: usize = 1024;

type Ring<T> = Box<ArrayQueue<T>>;

pub(super) struct Rings<T> {
    front: Ring<T>,
    /// Full rings that no consumer touches, each with its references. Empty unless there is a `back`.
    sealed: VecDeque<(Ring<T>, RefList)>,
    sealed_len: usize,
    /// The sum of the sealed rings' references.
    counts: RefCounts,
    back: Option<Ring<T>>,
    /// None for as long as no item has had anything to report.
    pub(super) list_refs: Option<ListRefs<T>>,
}

impl<T> Rings<T> {
    pub(super) fn new() -> Self {
        Self {
            front: Box::new(ArrayQueue::new(SMALLEST)),
            sealed: VecDeque::new(),
            sealed_len: 0,
            counts: RefCounts::default(),
            back: None,
            list_refs: None,
        }
    }

    /// Fails if the last ring is full: [`grow`](Self::grow) makes room.
    #[inline]
    pub(super) fn push(&self, item: T) -> Result<(), T> {
        self.back.as_ref().unwrap_or(&self.front).push(item)
    }

    /// Fails if the first ring is empty: [`advance`](Self::advance) moves on to the next.
    #[inline]
    pub(super) fn pop(&self) -> Option<T> {
        self.front.pop()
    }

    /// Moves `count` items from the front of `items` to the back of the chain.
    pub(super) fn extend(&mut self, items: &mut VecDeque<T>, mut count: usize) {
        while count > 0 {
            self.grow();
            let last = self.back.as_mut().unwrap_or(&mut self.front);
            let fitting = count.min(last.capacity() - last.len());
            // Can't fail: there is room.
            items
                .drain(..fitting)
                .for_each(|item| _ = last.push_mut(item));
            count -= fitting;
        }
    }

    /// Pops until `items` has `max` or the chain has none.
    pub(super) fn drain_into(&mut self, items: &mut Vec<T>, max: usize) {
        loop {
            self.advance();
            let count = self.front.len().min(max - items.len());
            if count == 0 {
                return;
            }
            items.extend((0..count).filter_map(|_| self.front.pop_mut()));
        }
    }

    pub(super) fn is_chained(&self) -> bool {
        self.back.is_some()
    }

    /// Adds a ring if the last is full.
    pub(super) fn grow(&mut self) {
        let last = self.back.as_ref().unwrap_or(&self.front);
        if !last.is_full() {
            return;
        }
        let next = Box::new(ArrayQueue::new(LARGEST.min(2 * last.capacity())));
        if let Some(mut full) = self.back.replace(next) {
            let mut refs = RefList::default();
            if let Some(list_refs) = self.list_refs {
                visit_ring(&mut full, |item| list_refs(item, &mut refs));
                refs.remove_duplicates();
            }
            self.counts.add(&refs);
            self.sealed_len += full.len();
            self.sealed.push_back((full, refs));
        }
    }

    /// Replaces the first ring by the next if it is empty.
    pub(super) fn advance(&mut self) {
        if !self.front.is_empty() {
            return;
        }
        if let Some((next, refs)) = self.sealed.pop_front() {
            self.counts.remove(&refs);
            self.sealed_len -= next.len();
            self.front = next;
        } else if let Some(next) = self.back.take() {
            self.sealed.shrink_to(4);
            self.front = next;
        }
    }

    pub(super) fn len(&self) -> usize {
        // The back only fills and the front only empties, so in this order the sum never exceeds
        // a length that the queue really had.
        self.back.as_ref().map_or(0, |back| back.len()) + self.sealed_len + self.front.len()
    }

    /// Visits every item, oldest first.
    pub(super) fn for_each(&mut self, mut visit: impl FnMut(&mut T)) {
        let sealed = self.sealed.iter_mut().map(|(ring, _)| ring);
        for ring in [&mut self.front]
            .into_iter()
            .chain(sealed)
            .chain(&mut self.back)
        {
            visit_ring(ring, &mut visit);
        }
    }

    /// Adds all items to `refs`. It visits those of two rings at most.
    pub(super) fn report(&mut self, refs: &mut RefList) {
        let ends = self.front.capacity() + self.back.as_ref().map_or(0, |back| back.capacity());
        refs.bytes += (self.sealed_len + ends) * size_of::<(u64, T)>();
        let Some(list_refs) = self.list_refs else {
            return;
        };
        for ring in [&mut self.front].into_iter().chain(&mut self.back) {
            visit_ring(ring, |item| list_refs(item, refs));
        }

        self.counts.report(refs);
    }
}

/// A ring can't be iterated, so this takes each item off the front and puts it on the back.
fn visit_ring<T>(ring: &mut ArrayQueue<T>, mut visit: impl FnMut(&mut T)) {
    /// Completes the rotation when dropped, so a panic in `visit` loses and reorders nothing.
    struct Rotation<'ring, T> {
        ring: &'ring mut ArrayQueue<T>,
        out: Option<T>,
        left: usize,
    }
    impl<T> Rotation<'_, T> {
        fn step(&mut self) -> Option<&mut T> {
            if let Some(item) = self.out.take() {
                // Can't fail: the item's own slot is free.
                _ = self.ring.push_mut(item);
            }
            self.left = self.left.checked_sub(1)?;
            self.out = self.ring.pop_mut();
            self.out.as_mut()
        }
    }
    impl<T> Drop for Rotation<'_, T> {
        fn drop(&mut self) {
            while self.step().is_some() {}
        }
    }

    let mut rotation = Rotation {
        left: ring.len(),
        ring,
        out: None,
    };
    while let Some(item) = rotation.step() {
        visit(item);
    }
}
