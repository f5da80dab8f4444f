//! A pass, which shows Ruby's GC the cycles that only wrappers reach, and when one is due.

use std::{sync::Weak, time::Duration};

use magnus::{Error, Ruby};

use super::{
    home::{self, Home},
    mirror,
    plan::Plan,
    wrapper::{self, Wrapped},
};
use crate::cc::{DynTrace, Surveyor};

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

/// Decides when a pass is due.
#[derive(Default)]
pub(super) struct Pace {
    made: usize,
    gc_count: usize,
    /// The smallest size seen since the last pass. Its size then would include what it let Ruby free.
    least: usize,
}

/// What a pass may have to visit.
fn size(wrappers: &[Weak<Wrapped>]) -> usize {
    wrappers.len() + crate::stats().live_objects
}

/// Called before each new wrapper that can be in a cycle.
pub(super) fn run_if_due(ruby: &Ruby, home: &Home) -> Result<(), Error> {
    let gc_count = ruby.gc_count();
    let is_due = home.with(|home| {
        let pace = &mut home.pace;
        pace.made += 1;
        if pace.made < BATCH && pace.gc_count == gc_count {
            return false;
        }
        let size = size(&home.wrappers);
        *pace = Pace {
            made: 0,
            gc_count,
            least: pace.least.min(size),
        };
        size - pace.least >= pace.least / GROWTH_DIVISOR
    });
    if is_due {
        run(ruby, home, PATIENCE)
    } else {
        Ok(())
    }
}

/// Drops what freed wrappers held, and lets Ruby's GC see the calling Ractor's cycles.
///
/// This happens by itself as wrappers are made. To free all dead cycles now, call it, run a full GC and
/// call it again. It includes a [`collect_cycles`](crate::collect_cycles), and does nothing where that
/// would only ask for a collection. [`Wrapper`](super::Wrapper) has an example.
pub fn collect_wrappers(ruby: &Ruby) -> Result<(), Error> {
    let home = home::current(ruby)?;
    wrapper::drop_freed();
    run(ruby, &home, Duration::MAX)
}

fn run(ruby: &Ruby, home: &Home, patience: Duration) -> Result<(), Error> {
    // First, since it runs destructors. From here on no code runs that could use a wrapper.
    let Some(surveyor) = Surveyor::new(patience) else {
        return Ok(());
    };
    // SAFETY: it is the calling Ractor's home.
    unsafe { mirror::empty(home, &[]) };
    let wrappers: Vec<_> = home.with(|home| {
        home.wrappers.retain(|it| it.strong_count() > 0);
        home.wrappers.iter().filter_map(Weak::upgrade).collect()
    });
    let found = surveyor.survey(wrappers.iter().map(|it| &*it.pointer as &dyn DynTrace));

    // A slot that isn't a root here is another Ractor's, or in a mirror of each wrapper that reaches it.
    let slots: Vec<_> = home.with(|home| {
        let wanted = |node| found.label(node).filter(|&id| home.rooted(id).is_some());
        (0..found.len()).map(wanted).collect()
    });
    let plan = Plan::new(&found, wrappers.len(), &slots);
    mirror::fill(ruby, home, &plan, &wrappers)?;

    let is_crowded = |&start: &usize| wrappers[start].mirrors.with(|it| it.len() > MOST_MIRRORS);
    let is_recalling = plan.starts.iter().any(is_crowded);
    home.with(|home| {
        home.is_recalling = is_recalling;
        home.pace.least = size(&home.wrappers);
        // Marking walks a table's whole capacity.
        home.slots.shrink_to(4 * home.slots.len());
        home.wrappers.shrink_to(4 * home.wrappers.len());
    });
    // Another Ractor may have dropped a freed one meanwhile, and left its destructors to us.
    wrapper::drop_all(wrappers);
    Ok(())
}
