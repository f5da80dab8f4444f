//! Containers as Ruby objects: parcels, marking, and waiting as a Ruby thread or fiber.
//!
//! Call [`init`] first in the extension's `Init_` function, then make classes with
//! [`define_class`]. Their methods take a [`Shared`] as `self`.
//!
//! A *safepoint* below is any Ruby call that can allocate or check for interrupts. A thread that
//! has the GVL lets a collection free or move shareable objects only there.

mod atom;
mod cache;
mod condition;
mod container;
mod cycles;
mod ffi;
mod globals;
mod hidden;
mod item;
mod kept_block;
mod latch;
mod loan;
mod map;
mod mark;
mod monitor;
mod native;
mod owner;
mod parcel;
mod pins;
mod pool;
mod queue;
mod ractor_local;
mod raw;
mod roots;
mod semaphore;
mod structure;
mod timeout;
mod turnstile;
mod wait;

pub use atom::Atom;
pub use cache::{Bounded, Cache};
pub use condition::Condition;
pub use container::{Container, Shared, define_class};
pub use cycles::{Held, Wrapper, collect_wrappers, define_wrapper_class};
pub use ffi::publish_table;
pub use globals::init;
pub use latch::Latch;
pub use map::{Map, Retention, Unbounded};
pub use mark::Marker;
pub use monitor::Monitor;
pub use native::{Parcel, QueueHandle, Rooted};
pub use parcel::Transfer;
pub use pool::{CheckoutError, Pool};
pub use queue::{Queue, select};
pub use semaphore::Semaphore;
pub use structure::{Guarded, Stored, Structure};
pub use timeout::Timeout;

pub use crate::portable::ParcelError;

use globals::error_class;
use kept_block::shareable_block;
