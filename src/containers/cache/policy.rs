//! What makes a table a cache: the order of eviction, and the counts.

use std::{
    cell::Cell,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use crossbeam_utils::CachePadded;

use super::order::Order;
use crate::guard::Lock;

const STRIPES: usize = 16;

/// How a cache has fared since it was made.
///
/// ```
/// let cache = holdfast::containers::Cache::new(1, None);
/// cache.insert("old", 1);
/// cache.insert("new", 2);
/// assert_eq!([cache.get("old"), cache.get("new")], [None, Some(2)]);
/// let stats = cache.stats();
/// assert_eq!((stats.hits, stats.misses, stats.evictions), (1, 1, 1));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Reads that found a value.
    pub hits: u64,
    /// Reads that found none, or an expired one.
    pub misses: u64,
    /// Entries removed to make room, before they had expired.
    pub evictions: u64,
}

pub(crate) struct Policy {
    /// Held around every write to the table, and never taken inside one of the table's guards.
    pub(crate) order: CachePadded<Lock<Order>>,
    /// Misses and hits, striped to keep readers apart. Relaxed: they publish nothing.
    counts: [CachePadded<[AtomicU64; 2]>; STRIPES],
}

impl Policy {
    /// # Panics
    ///
    /// If `max` is zero.
    pub(crate) fn new(max: usize, max_bytes: usize, ttl: Option<Duration>) -> Self {
        assert!(max > 0, "a cache must have room for one entry");
        Self {
            order: CachePadded::new(Order::new(max, max_bytes, ttl).into()),
            counts: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn count(&self, is_hit: bool) {
        self.counts[stripe() % STRIPES][usize::from(is_hit)].fetch_add(1, Relaxed);
    }

    pub(crate) fn stats(&self) -> CacheStats {
        let sum = |kind: usize| self.counts.iter().map(|it| it[kind].load(Relaxed)).sum();
        CacheStats {
            hits: sum(1),
            misses: sum(0),
            evictions: self.order.with(|order| order.evictions),
        }
    }
}

/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
fn stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(1);
    thread_local!(static STRIPE: Cell<usize> = const { Cell::new(0) });
    STRIPE.with(|stripe| {
        if stripe.get() == 0 {
            // Relaxed: any number will do.
            stripe.set(THREADS.fetch_add(1, Relaxed));
        }
        stripe.get()
    })
}
