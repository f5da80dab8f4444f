//! What another gem's native threads hold: a handle to a queue, parcels, and rooted objects.
//!
//! The queue belongs to the holdfast gem's copy of this crate, whose layout may differ from ours,
//! so a handle and its parcels go through that copy's [table](super::ffi) and never look inside.

mod handle;
mod parcel;
mod rooted;

pub use handle::QueueHandle;
pub use parcel::Parcel;
pub use rooted::Rooted;
pub(super) use rooted::install;
