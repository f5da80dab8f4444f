//! Finds and frees garbage, and decides when to.
//!
//! A thread that has the `Turn` takes steps of the one `Collection`, which draws its `Graph` from the
//! candidates in each thread's `Buffer`. `release` and `cascade` free what a last drop leaves, `pacing`
//! decides when to collect from the number and the `weight` of new objects, and `control` has the
//! public functions.
//!
//! It may import `object`, `trace` and `support`.

mod background;
mod buffer;
mod cascade;
mod collection;
pub(super) mod control;
pub(super) mod fork;
pub(super) mod gate;
mod graph;
mod newborn;
pub(super) mod no_assist;
pub(super) mod pacing;
mod postponed;
mod release;
#[cfg(feature = "ruby")]
mod strays;
pub(super) mod survey;
mod turn;
pub(super) mod weight;

#[cfg(all(test, cc_loom))]
pub(super) use collection::{Collection, Phase, Scope};
pub(super) use graph::Graph;
pub(super) use survey::{Strength, Survey};
