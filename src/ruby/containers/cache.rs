//! A map of Ruby objects with a bound and an expiry.

use std::time::Duration;

use super::map::{Entry, Map, MapSegment, Retention, Rules};
use crate::containers::{
    CacheStats,
    cache::{
        order::{Order, Usage, Victim},
        policy::Policy,
    },
};

/// A [`Map`] that evicts what was least used.
///
/// ```
/// use holdfast::ruby::{Cache, Shared, Timeout, define_class};
/// use magnus::{Class, Ruby};
///
/// Ruby::init(|ruby| {
///     holdfast::ruby::init(ruby)?;
///     let object = define_class(ruby, ruby.class_object(), "Pages")?.obj_alloc()?;
///     let cache = Shared::initialize(ruby, object, Cache::bounded(1, None))?;
///     for key in ["old", "new"] {
///         cache.put(ruby, ruby.into_value(key), ruby.into_value(1), Timeout::NONE)?;
///     }
///     assert_eq!(cache.keys()?.to_vec::<String>()?, ["new"]);
///     assert_eq!(cache.stats().evictions, 1);
///     Ok(())
/// })
/// .unwrap();
/// ```
pub type Cache = Map<Bounded>;

/// Keeps an entry until its room is needed, or it expires.
///
/// ```
/// use holdfast::ruby::{Bounded, Map};
///
/// let minute = std::time::Duration::from_secs(60);
/// let cache = Map::<Bounded>::bounded(100, Some(minute));
/// assert_eq!((cache.max_size(), cache.ttl()), (100, Some(minute)));
/// ```
pub struct Bounded {
    policy: Policy,
    max: usize,
    ttl: Option<Duration>,
}

impl Cache {
    /// Makes a cache of at most `max` entries, each of which expires `ttl` after it was stored.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn bounded(max: usize, ttl: Option<Duration>) -> Self {
        let policy = Policy::new(max, ttl);
        Self::with(Bounded { policy, max, ttl })
    }

    /// The bound.
    pub fn max_size(&self) -> usize {
        self.rules.max
    }

    /// How long an entry lasts.
    pub fn ttl(&self) -> Option<Duration> {
        self.rules.ttl
    }

    /// The counts of hits, misses and evictions.
    pub fn stats(&self) -> CacheStats {
        self.rules.policy.stats()
    }
}

fn evict(table: &MapSegment<Bounded>, victim: &Victim) -> bool {
    table.write(victim.hash, |entries, _| {
        let is_it = |entry: &Entry<Usage>| victim.is(&entry.usage);
        Entry::evict(entries, victim.hash, is_it, |usage| victim.must_go(usage))
    })
}

impl Retention for Bounded {}

impl Rules for Bounded {
    type Usage = Usage;
    type Books = Order;
    const SWAPS_IN_PLACE: bool = false;

    fn with_books<T>(&self, table: &MapSegment<Self>, write: impl FnOnce(&mut Order) -> T) -> T {
        self.policy.order.with(|order| {
            // More than a write adds, so expired entries don't pile up in a cache that is in use.
            order.expire(2, |victim| evict(table, victim));
            write(order)
        })
    }

    fn admit(&self, order: &mut Order, hash: u64, usage: &mut Usage, _: bool) -> bool {
        order.admit(hash, usage)
    }

    fn dismiss(&self, order: &mut Order, usage: &mut Usage) {
        order.dismiss(usage);
    }

    fn len(&self, table: &MapSegment<Self>) -> usize {
        loop {
            let count = |order: &mut Order| order.fresh_len(|victim| evict(table, victim));
            if let Some(len) = self.policy.order.with(count) {
                return len;
            }
        }
    }

    fn make_room(order: &mut Order, table: &MapSegment<Self>) -> bool {
        order.make_room(|victim| evict(table, victim))
    }

    fn cleared(order: &mut Order) {
        order.reset_if_empty();
    }

    #[inline]
    fn is_fresh(usage: &Usage) -> bool {
        usage.is_fresh()
    }

    #[inline]
    fn note_use(usage: &Usage) {
        usage.note_use();
    }

    #[inline]
    fn count(&self, is_hit: bool) {
        self.policy.count(is_hit);
    }

    fn bytes(&self) -> usize {
        self.policy.order.with(|order| order.bytes())
    }
}
