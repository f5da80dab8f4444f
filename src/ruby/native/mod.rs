//! What another gem's native threads hold: handles to containers, and each item as a [`Parcel`].
//!
//! The containers belong to the holdfast gem's copy of this crate, whose layout may differ from ours,
//! so a handle and its parcels go through that copy's [table](super::ffi) and never look inside.
//! It may import `ffi`, `parcel` and `vm`.

mod atom;
mod counter;
mod future;
mod handle;
mod parcel;
mod queue;
mod task;

pub use atom::AtomHandle;
pub use counter::CounterHandle;
pub use future::{FutureError, FutureHandle};
pub use parcel::Parcel;
pub use queue::{PriorityPushError, QueueHandle};
