//! A thread-safe pointer whose cycles are collected while the program runs.

mod pointer;
mod std_impls;
mod trace;
mod tracer;
mod tracking;

pub use pointer::Cc;
pub use trace::{DynTrace, Finalize, Trace};
pub use tracer::Tracer;
pub use tracking::Answers;

/// Runs `body`, in which this thread neither helps the collector nor waits for it.
#[allow(dead_code, reason = "only the `ruby` feature calls it")]
pub(crate) fn no_helping<R>(body: impl FnOnce() -> R) -> R {
    body()
}
