//! A thread-safe pointer whose cycles are collected while the program runs.
//!
//! Its folders are `pointer`, `collector`, `object`, `trace` and `support`, and each imports only from
//! those after it. This file lists what the rest of the crate may use.
//! `docs/internals/pointer-algorithm.md` has the algorithm and why it is sound.

#![cfg_attr(cc_loom, allow(dead_code, unused_imports))]

mod collector;
#[cfg(all(test, cc_loom))]
mod models;
mod object;
mod pointer;
mod support;
mod trace;

pub use collector::control::{
    CollectorMode, Stats, cascade_limit, cleanup, collect_cycles, collect_step, collector_mode,
    growth_threshold, set_cascade_limit, set_collector_mode, set_growth_threshold, shutdown, stats,
};
pub(crate) use collector::no_assist::{NoAssist, Settle, finalizers_await_release};
pub use collector::weight::ExternalMemory;
pub(crate) use collector::weight::{Gauge, ItemGauge};
#[cfg(feature = "ruby")]
pub(crate) use collector::{
    fork::prepare_first,
    no_assist::{applies as must_not_assist, is_destroying, without_assist},
    survey::{Enclosure, Surveyor},
};
pub use pointer::{Cc, Weak};
pub(crate) use trace::Watch;
pub use trace::{Answers, DynTrace, Finalize, Trace, Tracer, Untraced};
