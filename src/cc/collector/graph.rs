//! The collector's own picture of the candidates and what they reach.

use std::ops::Range;

use super::buffer;
use super::pacing::Survivors;
use crate::cc::object::{BUFFERED, FROZEN, GONE, HELD, LENT, Object, SURVIVOR, State, UNFINALIZED};
use crate::cc::support::SegmentedVec;
use crate::cc::support::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::cc::trace::Tracer;

/// Slots and edges are numbered in 32 bits. Pointers beyond that count as references from outside.
const CAPACITY: usize = u32::MAX as usize - 1;
/// In place of a tracing counter: the object couldn't be traced whole, and so counts as alive.
const OPAQUE: u32 = u32::MAX;
/// How many slots ahead to prefetch. Each object's atomics would otherwise keep the next one's cache
/// miss from starting.
pub(super) const LOOKAHEAD: usize = 8;

#[derive(Clone, Copy)]
struct Slot {
    /// The object, `HELD` for this slot. None once it has been let go.
    object: Option<Object>,
    /// The tracing counter: how many recorded edges lead here.
    internal: u32,
    /// Where this object's edges end, or zero if it has none. The entry there says where they start.
    edges_end: u32,
}

impl Slot {
    #[inline]
    fn new(object: Option<Object>) -> Self {
        Self {
            object,
            internal: 0,
            edges_end: 0,
        }
    }
}

/// A stack of ranges, none of them empty.
struct Ranges(SegmentedVec<(u32, u32)>);

impl Ranges {
    #[inline]
    fn push(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.0.push((range.start as u32, range.end as u32));
        }
    }

    /// Returns the newest range, and takes its first number out.
    #[inline]
    fn advance(&mut self) -> Option<Range<usize>> {
        let newest = self.0.get_mut(self.0.len().checked_sub(1)?)?;
        let range = newest.0 as usize..newest.1 as usize;
        newest.0 += 1;
        if range.len() == 1 {
            self.0.pop();
        }
        Some(range)
    }
}

pub(crate) struct Graph {
    slots: SegmentedVec<Slot>,
    /// For each traced object with pointers, the slot that each leads to, and then where those start.
    edges: SegmentedVec<u32>,
    /// While tracing, the slots not yet traced. While validating, the edges out of live objects that
    /// are not yet followed.
    pending: Ranges,
    /// True after finalizers have run, when only their dead cycles are looked at again.
    pub is_recheck: bool,
    /// Whether an object that passed validation has a finalizer to run.
    pub needs_finalizers: bool,
    pub(super) survivors: Survivors,
}

impl Graph {
    pub const fn new() -> Self {
        Self {
            slots: SegmentedVec::new(),
            edges: SegmentedVec::new(),
            pending: Ranges(SegmentedVec::new()),
            is_recheck: false,
            needs_finalizers: false,
            survivors: Survivors::NONE,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The object in a slot, unless it has been let go.
    #[inline]
    pub fn object(&self, slot: usize) -> Option<Object> {
        self.slots[slot].object
    }

    #[inline]
    pub fn prefetch(&self, slot: usize) {
        if let Some(object) = self.slots.get(slot).and_then(|it| it.object) {
            object.prefetch();
        }
    }

    #[inline]
    fn add(&mut self, object: Object) -> u32 {
        let slot = self.slots.len() as u32;
        // Relaxed: an upgrade reads it only after seeing `FROZEN`, which is set with Release.
        object.header().slot.store(slot, Relaxed);
        self.slots.push(Slot::new(Some(object)));
        slot
    }

    /// Takes in a candidate. All are taken in before any is traced.
    ///
    /// # Safety
    ///
    /// The object's `BUFFERED` flag is the caller's to hand over.
    #[inline]
    pub unsafe fn seed(&mut self, object: Object) {
        let state = object.header().state();
        if state.has(GONE) && !state.has(HELD) {
            // SAFETY: the value is gone, and only its buffer knew of the object.
            unsafe { object.release_memory() };
        } else if self.slots.len() < CAPACITY {
            // One that is lent was alive after its last drop, and so is no candidate after all.
            let is_wanted = |old: State| !old.has(LENT);
            let held = |old| if is_wanted(old) { HELD } else { 0 };
            if is_wanted(object.update(|old| (old.0 & !(BUFFERED | LENT)) | held(old))) {
                self.add(object);
            }
        } else {
            // SAFETY: passed on from the caller.
            unsafe { buffer::push(object) };
        }
    }

    /// Records a pointer, owned by the object being traced, to a tracked object that is in `state`.
    #[inline]
    pub fn add_edge(&mut self, target: Object, state: State) {
        if state.has(LENT) {
            // Relaxed: the next loan is made only after our pin or lock ends.
            target.header().state.fetch_and(!LENT, Relaxed);
        }
        if self.edges.len() >= CAPACITY {
            return;
        }
        let slot = if state.has(HELD) {
            target.header().slot.load(Relaxed)
        } else if self.is_recheck || state.has(BUFFERED) || self.slots.len() == CAPACITY {
            // A new candidate would fail validation, and the next collection starts from it anyway.
            return;
        } else {
            // Relaxed: the pointer that we are visiting is dropped only after our pin or lock ends.
            target.header().state.fetch_or(HELD, Relaxed);
            self.add(target)
        };
        // The slot is someone else's if `HELD` dates from a collection that a fork cut short.
        let is_target = |entry: &&mut Slot| entry.object == Some(target);
        if let Some(entry) = self.slots.get_mut(slot as usize).filter(is_target) {
            entry.internal = entry.internal.saturating_add(1);
            self.edges.push(slot);
        }
    }

    /// Queues every slot for tracing.
    pub fn start_tracing(&mut self) {
        self.pending.push(0..self.len());
    }

    /// Records the pointers in one object. False if all have been traced.
    ///
    /// It goes depth first, as programs mostly build. The later phases then follow memory in order, and
    /// free it in an order that keeps the next graph together too.
    #[inline]
    pub fn trace_next(&mut self) -> bool {
        let Some(Range { start: slot, end }) = self.pending.advance() else {
            return false;
        };
        if slot + LOOKAHEAD < end {
            self.prefetch(slot + LOOKAHEAD);
        }
        let (known, first_edge) = (self.len(), self.edges.len());
        if let Some(object) = self.object(slot)
            && !Self::run(object, Tracer::recording(self))
        {
            self.slots[slot].internal = OPAQUE;
        }
        if self.edges.len() > first_edge {
            self.slots[slot].edges_end = self.edges.len() as u32;
            self.edges.push(first_edge as u32);
            self.pending.push(known..self.len());
        }
        true
    }

    /// Whether the whole of `object`, which is in a slot, was visited undisturbed.
    #[inline]
    fn run(object: Object, tracer: Tracer<'_>) -> bool {
        // SAFETY: we are the collector, and an object in a slot is `HELD`.
        tracer.run(|tracer| unsafe { object.trace(tracer) })
    }

    /// Lets an object go unless it has, since all were traced, been referred to only by recorded edges.
    #[inline]
    pub fn validate(&mut self, slot: usize) {
        let Some(object) = self.object(slot) else {
            return;
        };
        let internal = self.slots[slot].internal;
        let header = object.header();
        // Weak count first: one who upgrades and then drops the weak pointer shows in one or the other.
        let has_weak = header.weak.load(Acquire) > 1;
        let state = header.state();
        // An exchange, so that an upgrade either makes it fail or finds the object frozen.
        let freeze = || (header.state).compare_exchange(state.0, state.0 | FROZEN, AcqRel, Acquire);

        let passes = internal != OPAQUE
            && state.count() == u64::from(internal)
            && !state.has(BUFFERED)
            && Self::run(object, Tracer::validating())
            && (!has_weak || freeze().is_ok());
        if passes {
            self.needs_finalizers |= state.has(UNFINALIZED);
        } else {
            self.revive(slot);
        }
    }

    /// Lets a live object go, and notes that all it points to is alive too.
    #[inline]
    pub fn revive(&mut self, slot: usize) {
        let Some(object) = self.slots[slot].object.take() else {
            return;
        };
        let edges = match self.slots[slot].edges_end as usize {
            0 => 0..0,
            end => self.edges[end] as usize..end,
        };
        self.pending.push(edges.clone());

        // A finalizer reaches its cycle without a count, so it can make garbage without a drop.
        let nominates = |old: State| self.is_recheck && old.count() > 0 && !old.has(BUFFERED);
        let flags = |old| SURVIVOR | if nominates(old) { BUFFERED } else { 0 };
        // SAFETY: the object was `HELD` for the slot that it has just left.
        let old = unsafe { object.let_go(|old| (old.0 & !FROZEN) | flags(old)) };
        let is_settled = old.has(SURVIVOR) && !self.is_recheck;
        self.survivors.add(is_settled, edges.len());
        if nominates(old) {
            // SAFETY: we set the flag.
            unsafe { buffer::push(object) };
        }
    }

    /// Follows one edge out of a live object. False if there are none left.
    #[inline]
    pub fn spread_life(&mut self) -> bool {
        let Some(edges) = self.pending.advance() else {
            return false;
        };
        self.revive(self.edges[edges.start] as usize);
        true
    }

    /// Readies a slot for a recheck of `object`: the one that it had, or None if that was let go.
    #[inline]
    pub fn reset(&mut self, slot: usize, object: Option<Object>) {
        self.slots[slot] = Slot::new(object);
    }

    pub fn start_recheck(&mut self) {
        self.edges.clear();
        self.is_recheck = true;
        self.needs_finalizers = false;
    }

    /// Gives some working memory back, once every object has been let go or freed. False if there was
    /// none left to give, and the graph is ready for the next collection.
    pub fn shrink(&mut self) -> bool {
        self.is_recheck = false;
        self.needs_finalizers = false;
        self.slots.shrink() || self.edges.shrink() || self.pending.0.shrink()
    }
}
