//! Concurrent containers that a garbage collector can mark safely, and a thread-safe pointer that
//! collects cycles. The Holdfast gem for Ruby is built on this crate, and your own gem can be too.
//!
//! | To | Use |
//! |---|---|
//! | share values that may refer to each other in cycles | [`Cc`], [`Weak`] and the locks in [`sync`] |
//! | pass items between threads, or share a table or a cache | [`containers`] |
//! | let a garbage collector read your own structure while threads change it | [`GcGuard`] |
//! | write a Ruby extension that Ractors can use | the module `ruby`, with the feature of that name |
//!
//! # Sharing values that form cycles
//!
//! [`Cc`] is used as an [`Arc`](std::sync::Arc) is, but a cycle of them doesn't leak. Derive [`Trace`]
//! for the value, and keep the pointers that change in a lock from [`sync`].
//!
//! ```
//! use holdfast::{Cc, Trace, sync::Mutex};
//!
//! #[derive(Default, Trace)]
//! struct Person {
//!     friends: Mutex<Vec<Cc<Person>>>,
//! }
//!
//! let (ada, bob) = (Cc::new(Person::default()), Cc::new(Person::default()));
//! ada.friends.lock().push(bob.clone());
//! bob.friends.lock().push(ada.clone());
//! let weak = Cc::downgrade(&ada);
//!
//! drop((ada, bob));
//! holdfast::collect_cycles();
//! assert!(weak.upgrade().is_none());
//! ```
//!
//! A program needn't call [`collect_cycles`]: a background thread collects as the heap grows, while the
//! other threads keep running. [`set_collector_mode`] lets the program do that work in steps instead.
//! A traced type can't implement `Drop`, so give it a [finalizer](Finalize) if it has to clean up.
//!
//! # Passing work between threads
//!
//! A [`Queue`](containers::Queue) takes any number of producers and consumers. Give it a bound to slow
//! the producers down, and close it to tell the consumers that no more is coming. A
//! [`Map`](containers::Map) updates each key atomically.
//!
//! ```
//! use holdfast::containers::{Map, Queue};
//!
//! let (words, counts) = (Queue::bounded(2), Map::new());
//! std::thread::scope(|scope| {
//!     for _ in 0..3 {
//!         scope.spawn(|| {
//!             while let Some(word) = words.pop() {
//!                 counts.update(word, |count| *count.get_or_insert(0) += 1);
//!             }
//!         });
//!     }
//!     "to be or not to be".split(' ').for_each(|word| words.push(word).unwrap());
//!     words.close();
//! });
//! assert_eq!((counts.get("be"), counts.get("or")), (Some(2), Some(1)));
//! ```
//!
//! There is also a [`PriorityQueue`](containers::PriorityQueue) and a [`Cache`](containers::Cache).
//! All four implement [`Trace`], so a cycle that passes through one is collected too.
//!
//! # Marking a structure that threads are changing
//!
//! A garbage collector has to see every reference in a structure, and can miss one that a thread is
//! moving. With a [`GcGuard`], any number of threads work at once, and the marker runs between their
//! operations. The containers above each have such a guard inside.
//!
//! ```
//! use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
//!
//! let guard = holdfast::GcGuard::new();
//! let (from, to) = (AtomicUsize::new(7), AtomicUsize::new(0));
//! std::thread::scope(|scope| {
//!     scope.spawn(|| guard.acquire_as_consumer(|| to.store(from.swap(0, Relaxed), Relaxed)));
//!     let seen = guard.acquire_as_gc(|| [from.load(Relaxed), to.load(Relaxed)]);
//!     assert!(seen.contains(&7), "the marker never runs in the middle of the move");
//! });
//! ```
//!
//! # Writing a Ruby extension
//!
//! The module `ruby` makes classes whose instances Ractors share, in safe Rust on
//! [magnus](https://docs.rs/magnus). It also lets native threads and async tasks use the gem's queues
//! and futures. This class carries Ruby objects from one Ractor to another:
//!
//! ```
//! # #[cfg(feature = "ruby")] {
//! use holdfast::ruby::{Queue, SharedRef, Timeout, Transfer, define_class, method};
//! use magnus::{Error, Module, Ruby, Value};
//!
//! fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
//!     SharedRef::initialize(ruby, &object, Queue::unbounded()).map(drop)
//! }
//!
//! fn post(ruby: &Ruby, inbox: SharedRef<Queue>, letter: Value) -> Result<bool, Error> {
//!     inbox.push(ruby, letter, Transfer::Copy, Timeout::NONE)
//! }
//!
//! fn take(ruby: &Ruby, inbox: SharedRef<Queue>) -> Result<Option<Value>, Error> {
//!     Ok(inbox.pop(ruby, Timeout::NONE)?.ok())
//! }
//!
//! # Ruby::init(|ruby| {
//! // In the extension's `#[magnus::init]` function:
//! holdfast::ruby::init(ruby)?;
//! let class = define_class(ruby, ruby.class_object(), "Inbox")?;
//! class.define_private_method("initialize", method!(initialize, 0))?;
//! class.define_method("post", method!(post, 1))?;
//! class.define_method("take", method!(take, 0))?;
//!
//! let letter: String = ruby.eval(
//!     "inbox = Inbox.new
//!      Ractor.new(inbox) { |shared| shared.post('hello') }
//!      inbox.take",
//! )?;
//! assert_eq!(letter, "hello");
//! # Ok(()) }).unwrap();
//! # }
//! ```
//!
//! # Features
//!
//! Both are off by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `ruby` | the module `ruby`. Building it needs Ruby and libclang |
//! | `serde` | `Serialize` and `Deserialize` for [`Cc`], [`Weak`] and [`Untraced`] |

// Much of the core is there for the `ruby` module alone. The lint runs with that feature on.
#![cfg_attr(not(feature = "ruby"), allow(dead_code))]

// Lets `#[derive(Trace)]` name this crate from inside it.
extern crate self as holdfast;

mod cc;
pub mod containers;
mod fork;
mod guard;
#[cfg(any(feature = "ruby", all(test, not(loom))))]
mod heap;
#[cfg(all(test, loom))]
mod models;
#[cfg(any(feature = "ruby", all(test, not(any(loom, cc_loom)))))]
mod portable;
mod primitives;
#[cfg(feature = "ruby")]
pub mod ruby;
mod signals;
#[cfg(not(cc_loom))]
pub mod sync;
mod wait;

pub use cc::{Cc, DynTrace, ExternalMemory, Finalize, Trace, Tracer, Untraced, Weak};
pub use cc::{
    CollectorMode, Stats, cascade_limit, cleanup, collect_cycles, collect_step, collector_mode,
    growth_threshold, set_cascade_limit, set_collector_mode, set_growth_threshold, shutdown, stats,
};
pub use guard::GcGuard;
pub use holdfast_derive::Trace;

/// The manual's Rust snippets, as doctests.
#[cfg(all(doctest, feature = "ruby"))]
#[doc = include_str!("../CONTRIBUTING.md")]
#[doc = include_str!("../docs/async-rust.md")]
#[doc = include_str!("../docs/cross-heap-cycles.md")]
#[doc = include_str!("../docs/extensions.md")]
#[doc = include_str!("../docs/native-threads.md")]
#[doc = include_str!("../docs/pointer.md")]
mod manual {}

/// The examples include this file themselves. It is named here so that rustfmt and clippy see it.
#[cfg(all(test, feature = "ruby"))]
#[allow(dead_code, unused_unsafe)]
#[path = "../tests/doc_support/gem.rs"]
mod doc_support;

/// What `#[derive(Trace)]` expands to. Not part of the API.
#[doc(hidden)]
pub mod __derive {
    pub use crate::cc::Answers;
}
