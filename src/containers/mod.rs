//! Queues, a map and a cache for Rust's threads.
//!
//! | Type | Is |
//! |---|---|
//! | [`Queue`] | first in, first out, with or without a bound |
//! | [`PriorityQueue`] | lowest priority first, and an item may be delayed |
//! | [`Map`] | a hash map whose readers don't slow each other down |
//! | [`Cache`] | a map with a bound and an optional expiry |
//!
//! Each has a [`GcGuard`](crate::GcGuard) inside and implements [`Trace`](crate::Trace), so the
//! collector frees a cycle that passes through one:
//!
//! ```
//! use holdfast::{Cc, Trace, containers::Queue};
//!
//! #[derive(Default, Trace)]
//! struct Actor {
//!     mailbox: Queue<Cc<Actor>>,
//! }
//!
//! let actor = Cc::new(Actor::default());
//! assert!(actor.mailbox.push(actor.clone()).is_ok());
//! drop(actor);
//! assert_eq!(holdfast::shutdown().live_objects, 0);
//! ```

pub(crate) mod cache;
pub(crate) mod map;
pub(crate) mod queue;
pub(crate) mod refs;
mod trace;

// Only the Ruby classes use these.
pub(crate) mod condition;
pub(crate) mod future;
pub(crate) mod holder;
pub(crate) mod latch;
pub(crate) mod pool;
pub(crate) mod reentrant_lock;
pub(crate) mod semaphore;

pub use cache::{Cache, CacheStats};
pub use map::Map;
pub use queue::{PopError, Priority, PriorityQueue, PushError, Queue};
