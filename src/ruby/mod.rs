//! Containers as Ruby objects: parcels, marking, and waiting as a Ruby thread or fiber.
//!
//! Call [`init`] first in the extension's `Init_` function, then make classes with
//! [`define_class`]. Their methods take a [`Shared`] as `self`.
//!
//! A *safepoint* below is any Ruby call that can allocate or check for interrupts. A thread that
//! has the GVL lets a collection free or move shareable objects only there.

mod container;
mod globals;
mod hidden;
mod item;
mod kept_block;
mod mark;
#[allow(dead_code, reason = "its users are yet to come")]
mod owner;
mod parcel;
mod pins;
mod queue;
mod raw;
mod roots;
mod timeout;
mod wait;

pub use container::{Container, Shared, define_class};
pub use globals::{error_class, init};
pub use kept_block::shareable_block;
pub use mark::Marker;
pub use parcel::Transfer;
pub use queue::{Queue, select};
pub use timeout::Timeout;
