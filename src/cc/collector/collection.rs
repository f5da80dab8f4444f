//! One collection, as phases that can stop after any object.
//! `docs/internals/pointer-algorithm.md` says why it is sound.

use super::buffer::{self, Buffer, Candidates};
use super::graph::{Graph, LOOKAHEAD};
use super::{cascade, gate, newborn, pacing};
use crate::cc::object::{BUFFERED, DEAD, DOOMED, HELD, Object, PREFIXED, State, Unreferenced};
use crate::cc::support::atomic::Ordering::Relaxed;
use crate::cc::support::panics;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    Idle,
    /// Takes in the candidates.
    Seed,
    /// Records the pointers in all that they reach.
    Trace,
    /// Lets go of what is alive or has changed, and ends with the verdict on the rest.
    Validate,
    /// Clears the dead objects' weak pointers, and shields their values from last drops.
    Doom,
    Finalize,
    /// Lifts the shield. `Trace` and `Validate` then run again, to find what was resurrected.
    Reseed,
    /// Stops counting the pointers among dead objects.
    Kill,
    Drop,
    /// Apart from `Drop`, since dropping a pointer reads its target's header.
    Free,
    /// Gives the graph's memory back.
    Shrink,
}

/// Whose candidates a collection starts from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    AllThreads,
    ThisThread,
}

/// What a finished collection did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outcome {
    pub freed: usize,
    /// The work spent on live objects, in objects.
    pub kept: usize,
    /// Whether it ran destructors that may have exposed more garbage. Those of newborn objects don't count.
    pub destroyed: bool,
}

/// There is one at a time, since `HELD`, the pin and the gate each have room for one collector.
pub(crate) struct Collection {
    phase: Phase,
    /// The next slot in this phase.
    cursor: usize,
    candidates: Vec<Candidates>,
    rescued: Vec<u32>,
    graph: Graph,
    outcome: Outcome,
}

impl Collection {
    /// # Safety
    ///
    /// No other collection will take a step again.
    pub const unsafe fn new() -> Self {
        Self {
            phase: Phase::Idle,
            cursor: 0,
            candidates: Vec::new(),
            rescued: Vec::new(),
            graph: Graph::new(),
            outcome: Outcome {
                freed: 0,
                kept: 0,
                destroyed: false,
            },
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// How many of the `units` just done let the program allocate.
    pub fn earned(&mut self, units: usize) -> usize {
        self.graph.survivors.earned(units)
    }

    /// Whether the next step may run finalizers or `Drop`.
    pub fn runs_destructors(&self) -> bool {
        matches!(self.phase, Phase::Finalize | Phase::Reseed | Phase::Drop)
    }

    pub fn start(&mut self, scope: Scope) {
        assert_eq!(self.phase, Phase::Idle);
        match scope {
            Scope::AllThreads => self.candidates.extend(buffer::take_all()),
            Scope::ThisThread => self.candidates.push(buffer::with_own(Buffer::take)),
        }
        self.outcome = Outcome::default();
        self.enter(Phase::Seed);
    }

    /// Goes over the objects again if a validation is under way. Those that passed may pass twice.
    pub fn restart_validation(&mut self) {
        if self.phase == Phase::Validate {
            self.cursor = 0;
        }
    }

    /// Does up to `budget` units of work, each on one object or edge, and stops at the phase's end.
    /// Returns how many it did.
    pub fn step(&mut self, budget: usize) -> usize {
        match self.phase {
            Phase::Idle => 0,
            Phase::Seed => self.repeat(budget, Self::seed),
            Phase::Trace => self.repeat(budget, Self::trace),
            Phase::Validate => self.repeat(budget, Self::validate),
            Phase::Doom => self.sweep(budget, Phase::Finalize, Self::doom),
            Phase::Finalize => self.sweep(budget, Phase::Reseed, Self::finalize),
            Phase::Reseed => self.sweep(budget, Phase::Trace, Self::reseed),
            Phase::Kill => self.sweep(budget, Phase::Drop, Self::kill),
            Phase::Drop => self.sweep(budget, Phase::Free, Self::drop_value),
            Phase::Free => self.sweep(budget, Phase::Shrink, Self::free),
            // Unmapping one segment is a whole step's work.
            Phase::Shrink if self.graph.shrink() => budget,
            Phase::Shrink => self.repeat(budget, |_| Some(Phase::Idle)),
        }
    }

    fn enter(&mut self, phase: Phase) {
        match phase {
            Phase::Trace => self.graph.start_tracing(),
            Phase::Validate => gate::open(),
            Phase::Reseed => self.graph.start_recheck(),
            Phase::Idle => self.outcome.kept = self.graph.survivors.take_kept(),
            _ => {}
        }
        self.phase = phase;
        self.cursor = 0;
    }

    /// Calls `unit` until it names the next phase.
    #[inline]
    fn repeat(&mut self, budget: usize, unit: impl Fn(&mut Self) -> Option<Phase>) -> usize {
        for done in 1..=budget {
            if let Some(next) = unit(self) {
                self.enter(next);
                return done;
            }
        }
        budget
    }

    /// Calls `visit` on each object that the last verdict found dead.
    #[inline]
    fn sweep(
        &mut self,
        budget: usize,
        next: Phase,
        visit: impl Fn(&mut Self, usize, Object),
    ) -> usize {
        self.repeat(budget, |this| {
            let Some(slot) = this.advance() else {
                return Some(next);
            };
            if let Some(object) = this.graph.object(slot) {
                visit(this, slot, object);
            }
            None
        })
    }

    #[inline]
    fn advance(&mut self) -> Option<usize> {
        let slot = self.cursor;
        (slot < self.graph.len()).then(|| {
            self.cursor += 1;
            self.graph.prefetch(slot + LOOKAHEAD);
            slot
        })
    }

    fn seed(&mut self) -> Option<Phase> {
        match self.candidates.last_mut().map(Iterator::next) {
            // SAFETY: a candidate comes with its flag.
            Some(Some(object)) => unsafe { self.graph.seed(object) },
            Some(None) => drop(self.candidates.pop()),
            None => return Some(Phase::Trace),
        }
        None
    }

    fn trace(&mut self) -> Option<Phase> {
        (!self.graph.trace_next()).then_some(Phase::Validate)
    }

    fn validate(&mut self) -> Option<Phase> {
        if self.graph.spread_life() {
        } else if let Some(slot) = self.advance() {
            self.graph.validate(slot);
        } else if let Some(slot) = self.rescued.pop() {
            self.graph.revive(slot as usize);
        } else {
            match gate::shut() {
                Err(rescued) => self.rescued = rescued,
                Ok(()) if self.graph.needs_finalizers => return Some(Phase::Doom),
                Ok(()) => return Some(Phase::Kill),
            }
        }
        None
    }

    fn doom(&mut self, _: usize, object: Object) {
        gate::forget(object.header(), object.header().state());
        // With `BUFFERED` ours, the finalizers' drops put nothing in a buffer.
        object.update(|old| old.thawed_in_next_era().0 | DOOMED | BUFFERED);
    }

    fn note_destroyed(&mut self, object: Object) {
        self.outcome.destroyed = self.outcome.destroyed || !newborn::contains(object);
    }

    fn finalize(&mut self, _: usize, object: Object) {
        self.note_destroyed(object);
        // SAFETY: while `DOOMED` is set nobody else finalizes, drops or unwraps the value.
        panics::contain(|| unsafe { object.finalize() });
        pacing::note_progress();
    }

    fn reseed(&mut self, slot: usize, object: Object) {
        let unreferenced = |old: State| old.count() == 0;
        let old = object
            .update(|old| old.0 & !(DOOMED | BUFFERED | if unreferenced(old) { HELD } else { 0 }));
        self.graph
            .reset(slot, (!unreferenced(old)).then_some(object));
        if unreferenced(old) {
            self.outcome.freed += 1;
            // SAFETY: its last drop saw `DOOMED`, and left the value to us.
            let object = unsafe { Unreferenced::new(object) };
            panics::contain(|| cascade::destroy(object));
            pacing::note_progress();
        }
    }

    fn kill(&mut self, _: usize, object: Object) {
        gate::forget(object.header(), object.header().state());
        // A plain store: after the verdict no other thread writes this word, and an upgrade that reads
        // it fails whichever value it sees.
        object.header().state.store(PREFIXED | DEAD, Relaxed);
    }

    fn drop_value(&mut self, _: usize, object: Object) {
        self.note_destroyed(object);
        // SAFETY: only dead values point here, and by `Trace`'s contract their drops don't look.
        panics::contain(|| unsafe { object.drop_value() });
        pacing::note_progress();
    }

    fn free(&mut self, _: usize, object: Object) {
        self.outcome.freed += 1;
        buffer::with_own(|buffer| buffer.live.add(-1));
        // SAFETY: every pointer to it has been dropped, and validation found it in no buffer.
        unsafe { object.release_memory() };
    }
}
