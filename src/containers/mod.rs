//! The containers: generic over the item, and guarded by a [`GcGuard`](crate::GcGuard).

pub(crate) mod cache;
pub(crate) mod map;
pub(crate) mod queue;
pub(crate) mod refs;
mod trace;

// Only the Ruby classes use these.
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod condition;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod future;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod holder;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod latch;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod pool;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod reentrant_lock;
#[cfg_attr(not(feature = "ruby"), allow(dead_code))]
pub(crate) mod semaphore;

pub use cache::{Cache, CacheStats};
pub use map::Map;
pub use queue::{PopError, Priority, PriorityQueue, PushError, Queue};
