//! The containers: generic over the item, and guarded by a [`GcGuard`](crate::GcGuard).

pub(crate) mod census;
pub(crate) mod queue;
mod trace;

pub use queue::{PopError, PushError, Queue};
