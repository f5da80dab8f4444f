//! Marks a large map in parts, so that a write costs the next minor GC one segment.
//!
//! An old object is marked whole after a write barrier. So every segment but the root has a hidden
//! object of its own, its *card*, which marks its entries and its children's cards, and which takes
//! the barriers for them. A segment's tag is its card; the root's is 0, and stands for the map itself.

use std::sync::atomic::Ordering::Relaxed;

use magnus::{Error, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{Entry, Map, Retention};
use crate::{
    containers::map::table::{Children, Segment},
    guard::unforked,
    ruby::{
        containers::shared::{self, SharedRef},
        gc::{container::Container, mark::Marker, pins::Pins, roots::Roots},
        vm::{raw, version::FORK_CUTS_IN},
    },
};

/// It shares the segments, since a stale word on a stack can make a card outlive its map.
struct Card<U> {
    siblings: Children<Entry<U>>,
    index: usize,
}

impl<U: Send + Sync + 'static> Container for Card<U> {
    fn mark(&self, marker: &mut Marker) {
        mark(&self.siblings[self.index], marker);
    }
}

/// The card of `segment`.
#[inline]
pub(super) fn of<U>(segment: &Segment<Entry<U>>) -> VALUE {
    // Relaxed: it is set before the split that publishes the segment.
    segment.tag.load(Relaxed) as VALUE
}

/// The card that has been told of a write to come, where that is needed.
#[derive(Clone, Copy)]
pub(super) struct Forewarned(Option<VALUE>);

impl Forewarned {
    /// Whether the write may go into `segment`. If not, the one that was told has split since.
    #[inline]
    pub(super) fn is<U>(self, segment: &Segment<Entry<U>>) -> bool {
        self.0.is_none_or(|card| card == of(segment))
    }
}

pub(super) fn mark<U>(segment: &Segment<Entry<U>>, marker: &mut Marker) {
    segment.read_own(|entries| {
        (entries.iter().flat_map(Entry::references)).for_each(|object| marker.add(object));
        (segment.children().into_iter().flatten()).for_each(|child| marker.add(of(child)));
    });
}

impl<R: Retention> SharedRef<'_, Map<R>> {
    /// The write barrier, for an `object` just put into the segment that has this `card`.
    ///
    /// # Safety
    ///
    /// Something else has kept `object` alive and pinned since then.
    #[inline]
    pub(super) unsafe fn written_under(self, card: VALUE, object: VALUE) {
        if raw::is_heap(object) {
            let card = if card == 0 {
                self.as_value().as_raw()
            } else {
                card
            };
            // SAFETY: the caller's promise. A card is pinned for as long as its map lives.
            unsafe { rb_sys::rb_gc_writebarrier(card, object) };
        }
    }

    /// [`will_write`](Self::will_write), for the segment of `hash`. No safepoint may lie between
    /// this and the write.
    ///
    /// # Safety
    ///
    /// Those of `objects` that are in the heap are pinned.
    #[inline]
    pub(super) unsafe fn will_write_under(self, hash: u64, objects: &[VALUE]) -> Forewarned {
        let is_needed = FORK_CUTS_IN && objects.iter().any(|&object| raw::is_heap(object));
        Forewarned(is_needed.then(|| {
            let card = of(self.table.leaf(hash).0);
            // SAFETY: the caller's promise.
            (objects.iter()).for_each(|&object| unsafe { self.written_under(card, object) });
            card
        }))
    }

    /// Splits the crowded segment that `hash` belongs to.
    #[cold]
    pub(super) fn split(self, hash: u64) -> Result<(), Error> {
        let children = Segment::new_children();
        let mut cards = Pins::new();
        for (index, child) in children.iter().enumerate() {
            let siblings = children.clone();
            let card = shared::hidden(Card { siblings, index })?;
            // SAFETY: the card is live, and `protect` lets Ruby raise.
            raw::protect(|| unsafe { cards.push(card) })?;
            child.tag.store(card as usize, Relaxed);
        }
        // SAFETY: the cards are pinned.
        unsafe { self.will_write_under(hash, &cards) };
        let mut moved = Vec::new();
        // A child that is forked before the last barrier keeps these roots for good.
        let (parent, _roots) = unforked(|| {
            let parent = self.table.split(hash, &children, |entry, child| {
                moved.extend(entry.references().map(|object| (of(child), object)));
            });
            let objects = moved.iter().map(|&(_, object)| object);
            // SAFETY: the cards are pinned, and the other objects were in the table just now.
            (parent, unsafe {
                Roots::new(objects.chain(cards.iter().copied()).collect())
            })
        });
        let Some(parent) = parent else { return Ok(()) };
        // SAFETY: all are rooted.
        unsafe {
            (cards.iter()).for_each(|&card| self.written_under(of(parent), card));
            (moved.iter()).for_each(|&(card, object)| self.written_under(card, object));
        }
        Ok(())
    }
}
