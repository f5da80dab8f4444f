//! Containers as Ruby objects: parcels, marking, and waiting as a Ruby thread or fiber.
//!
//! Call [`init`] first in the extension's `Init_` function, then make classes with
//! [`define_class`]. Their methods take a [`SharedRef`] as `self`.
//!
//! A *safepoint* below is any Ruby call that can allocate or check for interrupts. A thread that
//! has the GVL lets a collection free or move shareable objects only there.

// The folders are layers, and each one's `mod.rs` says which it may import. This file only re-exports.
mod containers;
mod cycles;
mod ffi;
mod gc;
mod init;
mod native;
mod object;
mod owner;
mod parcel;
mod vm;
mod wait;

#[allow(deprecated)]
pub use containers::deprecated::{Shared, select};
pub use containers::{
    atom::Atom,
    cache::{Bounded, Cache},
    condition::Condition,
    counter::Counter,
    future::{Future, FutureState},
    latch::Latch,
    map::{Map, Retention, Unbounded},
    monitor::Monitor,
    pool::{CheckoutError, Pool},
    queue::{Queue, select_any},
    semaphore::Semaphore,
    shared::{SharedRef, define_class},
    structure::{Guarded, Stored, Structure},
};
pub use cycles::{Held, Wrapper, collect_wrappers, define_wrapper_class};
pub use ffi::publish_table;
pub use gc::{allocator::CountingAllocator, container::Container, mark::Marker};
pub use init::init;
pub use native::{
    AtomHandle, CounterHandle, FutureError, FutureHandle, Parcel, PriorityPushError, QueueHandle,
};
pub use object::special_variables::block_to_call;
pub use object::{rooted::Rooted, shareable::is_shareable};
pub use parcel::{pack::Transfer, unfrozen::unfrozen_copy};
pub use wait::{
    block_on::block_on,
    timeout::Timeout,
    without_gvl::{Stop, without_gvl},
};

pub use crate::portable::{Binary, ParcelError};

#[doc(inline)]
pub use crate::__method as method;

/// What [`method!`] expands to. Not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use magnus;

    pub use super::{containers::method::Method, vm::raw::propagate};
}
