//! What a `Trace` implementation reports to.

use std::ptr::NonNull;

use super::Trace;
use crate::cc::collector::{Graph, Strength, Survey};
use crate::cc::object::{Inner, Object, TRACKED};
use crate::cc::support::panics;

/// The collector's visitor. See [`Trace`].
///
/// ```
/// use holdfast::{Cc, Trace, Tracer, sync::Mutex};
///
/// struct Node(Mutex<Option<Cc<Node>>>);
///
/// // SAFETY: it visits its one field once, which changes only in a `sync` lock, and has no `Drop`.
/// unsafe impl Trace for Node {
///     fn trace(&self, tracer: &mut Tracer<'_>) {
///         tracer.visit(&self.0);
///     }
/// }
///
/// let node = Cc::new(Node(Mutex::new(None)));
/// *node.0.lock() = Some(node.clone());
/// drop(node);
/// assert_eq!(holdfast::shutdown().collected_objects, 1);
/// ```
pub struct Tracer<'graph> {
    /// Where pointers are recorded. None on the second visit, which only looks for writes.
    graph: Option<&'graph mut Graph>,
    /// Where a survey records them instead.
    survey: Option<&'graph mut Survey>,
    disturbed: bool,
    /// How many locks and containers it has met.
    watches: usize,
}

impl<'graph> Tracer<'graph> {
    /// Reports the pointers in one part of the value being traced.
    #[inline]
    pub fn visit<T: Trace + ?Sized>(&mut self, part: &T) {
        const {
            assert!(
                !T::__FINALIZES,
                "a type with #[trace(finalize)] must be a whole object: put it in a Cc of its own"
            );
        }
        part.trace(self);
    }

    /// Visits each of `parts`.
    #[inline]
    pub(crate) fn visit_all<'part, T: Trace>(&mut self, parts: impl IntoIterator<Item = &'part T>) {
        parts.into_iter().for_each(|part| self.visit(part));
    }

    pub(crate) fn recording(graph: &'graph mut Graph) -> Self {
        Self {
            graph: Some(graph),
            ..Self::validating()
        }
    }

    pub(crate) fn surveying(survey: &'graph mut Survey) -> Self {
        Self {
            survey: Some(survey),
            ..Self::validating()
        }
    }

    pub(crate) fn validating() -> Self {
        Self {
            graph: None,
            survey: None,
            disturbed: false,
            watches: 0,
        }
    }

    /// Calls `trace`, and returns whether it visited the whole value undisturbed, with no panic.
    #[inline]
    pub(crate) fn run(mut self, trace: impl FnOnce(&mut Self) -> bool) -> bool {
        panics::contain(|| trace(&mut self)) == Some(true) && !self.disturbed
    }

    /// # Safety
    ///
    /// `target` is a pointer of that strength which the value being traced owns.
    #[inline]
    pub(crate) unsafe fn pointer<T: ?Sized>(
        &mut self,
        target: NonNull<Inner<T>>,
        strength: Strength,
    ) {
        // SAFETY: the pointer keeps its target's memory, and then `HELD` does. Tracked implies prefixed.
        let tracked = || unsafe {
            let state = (*target.as_ptr()).header.state();
            state.has(TRACKED).then(|| (Object::new(target), state))
        };
        if let (Some(graph), Strength::Strong) = (&mut self.graph, strength) {
            if let Some((object, state)) = tracked() {
                graph.add_edge(object, state);
            }
        } else if let Some(survey) = &mut self.survey
            && let Some((object, _)) = tracked()
        {
            survey.add_edge(object, strength);
        }
    }

    /// Names the object being traced, for a survey's result.
    pub(crate) fn label(&mut self, label: u64) {
        if let Some(survey) = &mut self.survey {
            survey.label = Some(label);
        }
    }

    /// Announces a part that can change through `&self`. On the first visit the answer is true, and
    /// the part starts to watch for writes. On the second it must call `disturb` if there was one.
    #[inline]
    pub(crate) fn starts_watching(&mut self) -> bool {
        self.watches += 1;
        self.graph.is_some() || self.survey.is_some()
    }

    pub(super) fn watches(&self) -> usize {
        self.watches
    }

    /// Says that the value is in use, and therefore alive.
    pub(crate) fn disturb(&mut self) {
        self.disturbed = true;
    }
}
