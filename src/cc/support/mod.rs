//! What the other folders are built from: atomics and globals that loom can replace, the `Spin` lock,
//! the `SegmentedVec` array, and a place for panics that have no caller.
//!
//! It imports nothing else in `src/cc`.

pub(super) mod panics;
mod primitives;
mod segmented_vec;
mod spin;

#[cfg(all(feature = "ruby", not(cc_loom)))]
pub(super) use primitives::PerThread;
pub(super) use primitives::{atomic, constructor, global, per_thread};
pub(super) use segmented_vec::SegmentedVec;
pub(super) use spin::Spin;
