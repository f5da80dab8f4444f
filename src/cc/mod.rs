//! A thread-safe pointer whose cycles are collected while the program runs.
//!
//! `docs/pointer-algorithm.md` has the algorithm, why it is sound, and a map of these files.

#![cfg_attr(cc_loom, allow(dead_code, unused_imports))]

mod background;
mod buffer;
mod cascade;
mod collection;
mod collector;
mod control;
mod fork;
mod forwarding;
mod gate;
mod graph;
mod header;
mod layout;
#[cfg(all(test, cc_loom))]
mod models;
mod object;
mod pacing;
mod panics;
mod pointer;
mod primitives;
mod restraint;
mod spin;
mod std_impls;
mod survey;
mod table;
mod trace;
mod tracer;
mod tracking;
mod unsize;
mod watch;
mod weak;

pub use control::{
    CollectorMode, Stats, cascade_limit, cleanup, collect_cycles, collect_step, collector_mode,
    growth_threshold, set_cascade_limit, set_collector_mode, set_growth_threshold, shutdown, stats,
};
#[cfg(feature = "ruby")]
pub(crate) use fork::prepare_first;
pub use pointer::Cc;
pub(crate) use restraint::{Restraint, Settle};
#[cfg(feature = "ruby")]
pub(crate) use restraint::{applies as is_restrained, is_destroying, no_helping};
#[cfg(feature = "ruby")]
pub(crate) use survey::{Enclosure, Surveyor};
pub use trace::{DynTrace, Finalize, Trace};
pub use tracer::Tracer;
pub use tracking::Answers;
pub(crate) use watch::Watch;
pub use weak::Weak;
