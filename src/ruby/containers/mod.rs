//! The containers as Ruby objects, with a file or folder for each class.
//!
//! [`SharedRef`](shared::SharedRef) is such an object, and has the methods that need Ruby. Each class puts
//! Ruby values into a structure from `crate::containers`. It may import `parcel`, `owner`, `object`,
//! `wait`, `gc` and `vm`.

pub(super) mod atom;
pub(super) mod cache;
pub(super) mod condition;
mod continuations;
pub(super) mod counter;
pub(super) mod deprecated;
pub(super) mod future;
pub(super) mod latch;
pub(super) mod lending;
pub(super) mod map;
pub(super) mod method;
pub(super) mod monitor;
pub(super) mod pool;
pub(super) mod queue;
pub(super) mod semaphore;
pub(super) mod shared;
pub(super) mod structure;

/// Called once, at load.
pub(super) fn install(ruby: &magnus::Ruby) -> Result<(), magnus::Error> {
    pool::install(ruby)?;
    continuations::install()
}
