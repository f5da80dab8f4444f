//! A pass, which shows Ruby's GC the cycles that only wrappers reach, and when one is due.

use std::{sync::Weak, time::Duration};

use magnus::{Error, Ruby};

use super::{
    mirror,
    plan::Plan,
    ractor_state::{self, Pace, RactorState, Wrapped, drop_all, drop_freed},
};
use crate::{
    cc::{DynTrace, Surveyor},
    ruby::gc::local_roots::LocalRoots,
};

/// Whether a pass is due is asked after this many new wrappers, and after each GC.
const BATCH: usize = 1024;
/// A pass is due once the heap has grown by this part of its size, which keeps the total work linear.
/// That size includes garbage, and a GC that finds much of it still rooted makes Ruby's heap grow. With
/// a quarter, the two feed each other on Ruby 3.4.
const GROWTH_DIVISOR: usize = 16;
/// How long a pass that nobody asked for waits for the collector, whose destructors may wait for Ruby.
const PATIENCE: Duration = Duration::from_millis(50);
/// A wrapper that isn't used gets another mirror at each pass if it shares objects with one that is.
/// Past this many, they are all recalled.
const MOST_MIRRORS: usize = 8;

/// What a pass may have to visit.
fn size(wrappers: &[Weak<Wrapped>]) -> usize {
    wrappers.len() + crate::stats().live_objects
}

/// Called before each new wrapper that can be in a cycle.
pub(super) fn run_if_due(ruby: &Ruby, state: &RactorState) -> Result<(), Error> {
    let gc_count = ruby.gc_count();
    let is_due = state.with(|state| {
        let pace = &mut state.pace;
        pace.made += 1;
        if pace.made < BATCH && pace.gc_count == gc_count {
            return false;
        }
        let size = size(&state.wrappers);
        *pace = Pace {
            made: 0,
            gc_count,
            least: pace.least.min(size),
        };
        size - pace.least >= pace.least / GROWTH_DIVISOR
    });
    if is_due {
        run(ruby, state, PATIENCE)
    } else {
        Ok(())
    }
}

/// Drops what freed wrappers held, and lets Ruby's GC see the calling Ractor's cycles.
///
/// This happens by itself as wrappers are made. To free all dead cycles now, call this function, run a full
/// GC and call it again. It includes a [`collect_cycles`](crate::collect_cycles), and does nothing where
/// that would only request a collection.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_wrapper_class(ruby, ruby.class_object(), "Knot")?;
/// for _ in 0..1000 {
///     let object = class.obj_alloc()?;
///     Wrapper::initialize(ruby, object, holdfast::Cc::new(Held::new(ruby, object)?))?;
/// }
///
/// collect_wrappers(ruby)?;
/// ruby.gc_start();
/// collect_wrappers(ruby)?;
/// assert!(holdfast::stats().live_objects < 20, "the stack may still hold a few");
/// # Ok(()) }).unwrap();
/// ```
pub fn collect_wrappers(ruby: &Ruby) -> Result<(), Error> {
    let state = ractor_state::current(ruby)?;
    drop_freed();
    run(ruby, &state, Duration::MAX)
}

fn run(ruby: &Ruby, state: &RactorState, patience: Duration) -> Result<(), Error> {
    let roots = LocalRoots::current(ruby)?;
    // First, since it runs destructors. From here on no code runs that could use a wrapper.
    let Some(surveyor) = Surveyor::new(patience) else {
        return Ok(());
    };
    // SAFETY: it is the calling Ractor's state.
    unsafe { mirror::empty(state, &roots, &[]) };
    let wrappers: Vec<_> = state.with(|state| {
        state.wrappers.retain(|it| it.strong_count() > 0);
        state.wrappers.iter().filter_map(Weak::upgrade).collect()
    });
    let found = surveyor.survey(wrappers.iter().map(|it| &*it.pointer as &dyn DynTrace));

    // A slot that isn't a root here is another Ractor's, or in a mirror of each wrapper that reaches it.
    let wanted = |node| found.label(node).filter(|&id| roots.get(id).is_some());
    let slots: Vec<_> = (0..found.len()).map(wanted).collect();
    let plan = Plan::new(&found, wrappers.len(), &slots);
    mirror::fill(ruby, &roots, &plan, &wrappers)?;

    let is_crowded = |&start: &usize| wrappers[start].mirrors.with(|it| it.len() > MOST_MIRRORS);
    let is_recalling = plan.starts.iter().any(is_crowded);
    state.with(|state| {
        state.is_recalling = is_recalling;
        state.pace.least = size(&state.wrappers);
        state.wrappers.shrink_to(4 * state.wrappers.len());
    });
    // Another Ractor may have dropped a freed one meanwhile, and left its destructors to us.
    drop_all(wrappers);
    Ok(())
}
