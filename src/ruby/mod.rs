//! Ruby extensions that Ractors can use, in safe Rust on magnus's types.
//!
//! Call [`init`] first in the extension's `Init_` function. Then make classes with [`define_class`], and
//! wrap their methods with [`method!`], which passes `self` as a [`SharedRef`].
//!
//! ```
//! use holdfast::ruby::{Counter, SharedRef, define_class, method};
//! use magnus::{Error, Module, Ruby, Value};
//!
//! fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
//!     SharedRef::initialize(ruby, &object, Counter::new(1)).map(drop)
//! }
//!
//! fn next(tickets: SharedRef<Counter>) -> Option<i64> {
//!     tickets.update(|number| number.checked_add(1)).ok()
//! }
//!
//! # Ruby::init(|ruby| {
//! holdfast::ruby::init(ruby)?;
//! let class = define_class(ruby, ruby.class_object(), "Tickets")?;
//! class.define_private_method("initialize", method!(initialize, 0))?;
//! class.define_method("next", method!(next, 0))?;
//!
//! assert!(ruby.eval::<bool>("Ractor.shareable?(Tickets.new)")?);
//! assert_eq!(ruby.eval::<[i64; 2]>("tickets = Tickets.new; [tickets.next, tickets.next]")?, [1, 2]);
//! # Ok(()) }).unwrap();
//! ```
//!
//! | To | Use |
//! |---|---|
//! | share a structure of your own that holds Ruby objects | [`Structure`] |
//! | share a value that holds no Ruby objects | [`Container`] |
//! | put one of Holdfast's containers in your class | [`Queue`], [`Map`], [`Cache`], [`Atom`], [`Counter`], [`Future`], [`Pool`] |
//! | make Ruby's threads and fibers take turns | [`Monitor`], [`Condition`], [`Semaphore`], [`Latch`] |
//! | use the gem's containers from a native thread or a task | [`QueueHandle`], [`FutureHandle`], [`AtomHandle`], [`CounterHandle`], [`Parcel`] |
//! | await a Rust future, or do heavy work, in a Ruby method | [`block_on`], [`without_gvl`] |
//! | keep a Ruby object on a native thread | [`Rooted`] |
//! | collect cycles that pass through both Ruby and Rust | [`Wrapper`], [`Held`] |
//!
//! In the examples on these pages, `ruby` is a [`&Ruby`](magnus::Ruby) and [`init`] has been called.
//! `object` is a new instance of a class from [`define_class`], such as `initialize` gets as its `self`.
//!
//! A *safepoint* is any Ruby call that can allocate or check for interrupts. While a thread has the GVL,
//! a collection can free or move shareable objects only at that thread's safepoints.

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
