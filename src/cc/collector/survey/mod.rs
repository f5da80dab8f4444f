//! Trial deletion that frees nothing: finds the objects which only a given set of pointers reaches.
//!
//! It argues as a collection does, and differs in one way. With no verdict to clear them, weak
//! pointers are counted like strong ones. `docs/internals/cross-heap-cycles.md` says why that is
//! sound.

#[cfg(all(test, not(any(loom, cc_loom))))]
mod tests;

use std::time::Duration;

use super::turn::Turn;
use super::{fork, no_assist};
use crate::cc::object::{BUFFERED, HELD, Object, State, TRACKED};
use crate::cc::support::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::cc::trace::{DynTrace, Tracer};

/// The right to survey: the collector's turn, just after it has freed all garbage.
///
/// A survey sets the same watches as a collection, so none may be under way. It also takes every
/// candidate for alive, and only a collection leaves an object that is no candidate.
pub(crate) struct Surveyor(#[allow(dead_code, reason = "it works by being kept")] Turn);

impl Surveyor {
    /// Collects cycles on this thread. None where that could deadlock, or if another thread keeps the
    /// turn for longer than `patience`.
    pub(crate) fn new(patience: Duration) -> Option<Self> {
        if no_assist::applies() {
            return None;
        }
        let mut turn = Turn::wait_for(patience)?;
        turn.collect_all();
        Some(Self(turn))
    }

    /// Finds what only the pointers in `starts` reach. That stays true until one of them is used.
    ///
    /// Each start must be given once, and the caller must keep other threads from using any meanwhile.
    pub(crate) fn survey<'start>(
        self,
        starts: impl ExactSizeIterator<Item = &'start dyn DynTrace>,
    ) -> Enclosure {
        let _step = fork::Step::begin(false);
        let mut survey = Survey::default();
        survey.nodes.resize_with(starts.len(), Node::default);
        for start in starts {
            survey.record(|tracer| {
                start.__trace(tracer);
                true
            });
        }
        while let Some(object) = (survey.nodes.get(survey.found.len())).and_then(|it| it.object) {
            // SAFETY: we have the collector's turn, and have set `HELD`.
            survey.record(|tracer| unsafe { object.trace(tracer) });
        }
        for node in 0..survey.nodes.len() {
            if !survey.nodes[node].passes() {
                survey.exclude(node);
            }
        }
        for object in survey.nodes.iter().filter_map(|node| node.object) {
            // SAFETY: we have the collector's turn and have set `HELD`, and the nodes end here.
            unsafe { object.let_go(|old| old.0) };
        }
        survey.found
    }
}

/// A picture of what only the starts reach. The starts are its first nodes, in their order. A node that
/// something else reaches has no edges and no label.
#[derive(Default)]
pub(crate) struct Enclosure {
    outlines: Vec<Outline>,
    edges: Vec<u32>,
}

#[derive(Default)]
struct Outline {
    edges: std::ops::Range<usize>,
    label: Option<u64>,
}

impl Enclosure {
    pub(crate) fn len(&self) -> usize {
        self.outlines.len()
    }

    /// The nodes that one points to, strongly or weakly.
    pub(crate) fn targets(&self, node: usize) -> impl Iterator<Item = usize> {
        let edges = self.outlines[node].edges.clone();
        self.edges[edges].iter().map(|&it| it as usize)
    }

    /// What the node's value passed to [`Tracer::label`].
    pub(crate) fn label(&self, node: usize) -> Option<u64> {
        self.outlines[node].label
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Strength {
    Strong,
    Weak,
}

#[derive(Default)]
struct Node {
    /// `HELD` for this node. None for a start.
    object: Option<Object>,
    /// How many recorded edges lead here.
    strong: u64,
    weak: u64,
    is_whole: bool,
}

impl Node {
    /// Whether, since all were traced, only recorded edges have referred to it.
    fn passes(&self) -> bool {
        let Some(object) = self.object else {
            return true;
        };
        // Weak count first: one who upgrades and then drops the weak pointer shows in one or the other.
        let weak = object.header().weak.load(Acquire) - 1;
        let state = object.header().state();
        self.is_whole
            && state.count() == self.strong
            && u64::from(weak) == self.weak
            && !state.has(BUFFERED)
            // SAFETY: we have the collector's turn, and have set `HELD`.
            && Tracer::validating().run(|tracer| unsafe { object.trace(tracer) })
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    nodes: Vec<Node>,
    /// Has an outline for each node that has been traced.
    found: Enclosure,
    /// The label of the node being traced.
    pub(crate) label: Option<u64>,
}

impl Survey {
    /// Records the next node's edges.
    fn record(&mut self, trace: impl FnOnce(&mut Tracer<'_>) -> bool) {
        let (node, first) = (self.found.len(), self.found.edges.len());
        self.nodes[node].is_whole = Tracer::surveying(self).run(trace);
        self.found.outlines.push(Outline {
            edges: first..self.found.edges.len(),
            label: self.label.take(),
        });
    }

    /// Records a pointer that the node being traced owns. One that is left out counts as from outside.
    pub(crate) fn add_edge(&mut self, target: Object, strength: Strength) {
        let header = target.header();
        if let Ok(next) = u32::try_from(self.nodes.len()) {
            // A weak pointer's target may be dying. AcqRel: its last drop sees `HELD`, or we see the zero.
            let held = header.state.fetch_update(AcqRel, Acquire, |word| {
                let state = State(word);
                let is_new = state.has(TRACKED) && !state.has(HELD | BUFFERED);
                (is_new && state.count() > 0).then_some(word | HELD)
            });
            if held.is_ok() {
                // Relaxed: only the collector reads it, as nothing is frozen.
                header.slot.store(next, Relaxed);
                self.nodes.push(Node {
                    object: Some(target),
                    ..Node::default()
                });
            }
        }
        // Unless we hold the object, its slot dates from some earlier collection.
        let slot = header.slot.load(Relaxed);
        let is_target = |node: &&mut Node| node.object == Some(target);
        if let Some(node) = self.nodes.get_mut(slot as usize).filter(is_target) {
            match strength {
                Strength::Strong => node.strong += 1,
                Strength::Weak => node.weak += 1,
            }
            self.found.edges.push(slot);
        }
    }

    /// Takes a node that something else reaches out of the picture, with all that it leads to.
    fn exclude(&mut self, node: usize) {
        let mut pending = vec![node];
        while let Some(node) = pending.pop() {
            pending.extend(self.found.targets(node));
            self.found.outlines[node] = Outline::default();
        }
    }
}
