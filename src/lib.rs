//! Concurrent containers that a garbage collector can mark safely, and a thread-safe pointer that
//! collects cycles.

// Lets `#[derive(Trace)]` name this crate from inside it.
extern crate self as holdfast;

mod cc;
pub mod containers;
mod fork;
mod guard;
#[cfg(any(feature = "ruby", all(test, not(loom))))]
mod heap;
#[cfg(all(test, loom))]
mod models;
#[cfg(any(feature = "ruby", all(test, not(any(loom, cc_loom)))))]
mod portable;
mod primitives;
#[cfg(feature = "ruby")]
pub mod ruby;
mod signals;
#[cfg(not(cc_loom))]
pub mod sync;
mod wait;

pub use cc::{Cc, DynTrace, ExternalMemory, Finalize, Trace, Tracer, Untraced, Weak};
pub use cc::{
    CollectorMode, Stats, cascade_limit, cleanup, collect_cycles, collect_step, collector_mode,
    growth_threshold, set_cascade_limit, set_collector_mode, set_growth_threshold, shutdown, stats,
};
pub use guard::GcGuard;
pub use holdfast_derive::Trace;

/// The Rust snippets of `docs/`, as doctests.
#[cfg(all(doctest, feature = "ruby"))]
#[doc = include_str!("../docs/async-rust.md")]
#[doc = include_str!("../docs/cross-heap-cycles.md")]
#[doc = include_str!("../docs/extensions.md")]
#[doc = include_str!("../docs/memory.md")]
#[doc = include_str!("../docs/native-threads.md")]
#[doc = include_str!("../docs/pointer.md")]
mod manual {}

/// What `#[derive(Trace)]` expands to. Not part of the API.
#[doc(hidden)]
pub mod __derive {
    pub use crate::cc::Answers;
}
