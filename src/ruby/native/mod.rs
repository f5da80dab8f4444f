//! What another gem's native threads hold: a [`QueueHandle`], and each item as a [`Parcel`].
//!
//! The queue belongs to the holdfast gem's copy of this crate, whose layout may differ from ours,
//! so a handle and its parcels go through that copy's [table](super::ffi) and never look inside.
//! It may import `ffi`, `parcel` and `vm`.

mod handle;
mod parcel;

pub use handle::QueueHandle;
pub use parcel::Parcel;
