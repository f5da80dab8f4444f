//! A map of Ruby objects with a bound and an expiry.

use std::time::Duration;

use magnus::{Error, Ruby, Value};

use super::{
    map::{Entry, Map, MapSegment, Retention, Rules},
    shared::SharedRef,
};
use crate::{
    containers::{
        CacheStats,
        cache::{
            expiry::Ttl,
            order::{Order, Terms, Usage, Victim},
            policy::Policy,
        },
        refs::{RefCounts, RefList},
    },
    guard::Lock,
    ruby::{gc::mark::Marker, parcel::format::item::Item, wait::timeout::Timeout},
};

/// A [`Map`] that evicts what was least used.
///
/// ```
/// use holdfast::ruby::{Cache, SharedRef, Timeout, define_class};
/// use magnus::Class;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Pages")?.obj_alloc()?;
/// let cache = SharedRef::initialize(ruby, &object, Cache::bounded(1, None))?;
/// for key in ["old", "new"] {
///     cache.put(ruby, ruby.into_value(key), ruby.into_value(1), Timeout::NONE)?;
/// }
/// assert_eq!(cache.keys()?.to_vec::<String>()?, ["new"]);
/// assert_eq!(cache.stats().evictions, 1);
/// assert_eq!((cache.max_size(), cache.ttl()), (1, None));
/// # Ok(()) }).unwrap();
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
    is_copying: bool,
    max_bytes: Option<usize>,
    /// What the parcels refer to, and a list to work with. Most refer to the same few classes and Symbols, so
    /// marking these is far quicker than reading each parcel. No other lock is taken inside this one.
    references: Lock<(RefCounts, RefList)>,
}

impl Cache {
    /// Makes a cache of at most `max` entries, each of which expires `ttl` after it was stored.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn bounded(max: usize, ttl: Option<Duration>) -> Self {
        Self::with_limits(max, ttl, false, None)
    }

    /// Makes a cache that keeps its values outside Ruby's heap. Each read builds an
    /// [unfrozen copy](crate::ruby::unfrozen_copy).
    ///
    /// `max` and `ttl` are as for [`bounded`](Self::bounded). `max_bytes` bounds the memory of all entries,
    /// and an entry that is larger by itself isn't kept.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let pages = SharedRef::initialize(ruby, &object, Cache::copying(100, None, Some(4096)))?;
    /// let (path, page) = ruby.eval("['/', 'home']")?;
    /// pages.set(ruby, path, page, Timeout::NONE)?;
    /// assert!(!pages.get(path)?.unwrap().is_frozen());
    /// assert!(Some(0) < pages.bytes() && pages.bytes() <= pages.max_bytes());
    /// # Ok(()) }).unwrap();
    /// ```
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn copying(max: usize, ttl: Option<Duration>, max_bytes: Option<usize>) -> Self {
        Self::with_limits(max, ttl, true, max_bytes)
    }

    fn with_limits(
        max: usize,
        ttl: Option<Duration>,
        is_copying: bool,
        max_bytes: Option<usize>,
    ) -> Self {
        let policy = Policy::new(max, max_bytes.unwrap_or(usize::MAX), ttl);
        Self::with(Bounded {
            policy,
            max,
            ttl,
            is_copying,
            max_bytes,
            references: Lock::new(Default::default()),
        })
    }

    /// The memory that the entries take, if the cache is [`copying`](Self::copying).
    ///
    /// ```
    /// assert_eq!(holdfast::ruby::Cache::copying(100, None, None).bytes(), Some(0));
    /// assert_eq!(holdfast::ruby::Cache::bounded(100, None).bytes(), None);
    /// ```
    pub fn bytes(&self) -> Option<usize> {
        let held = || self.rules.policy.order.with(|order| order.held_bytes());
        self.rules.is_copying.then(held)
    }

    /// The bound on [`bytes`](Self::bytes).
    ///
    /// ```
    /// assert_eq!(holdfast::ruby::Cache::copying(100, None, Some(4096)).max_bytes(), Some(4096));
    /// ```
    pub fn max_bytes(&self) -> Option<usize> {
        self.rules.max_bytes
    }

    /// The most entries that the cache holds.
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

/// The writes that give one entry an expiry of its own.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let cache = SharedRef::initialize(ruby, &object, Cache::bounded(100, None))?;
/// let (requests, token, one) = ruby.eval("[:requests, :token, 1]")?;
/// let minute = std::time::Duration::from_secs(60);
///
/// // A rate limit: the count ends a minute after it began, however often it is raised.
/// cache.compute_if_absent_for(ruby, requests, minute, Timeout::NONE, || Ok(one))?;
/// assert_eq!(cache.increment_keeping_ttl(ruby, requests, one, Timeout::NONE)?.inspect(), "2");
///
/// cache.put_for(ruby, token, one, std::time::Duration::from_millis(1), Timeout::NONE)?;
/// std::thread::sleep(std::time::Duration::from_millis(20));
/// assert!(cache.get(token)?.is_none());
/// # Ok(()) }).unwrap();
/// ```
impl SharedRef<'_, Cache> {
    /// As [`put`](Self::put), for a value that expires after `ttl` in place of the cache's own.
    pub fn put_for(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        ttl: Duration,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        self.put_with(ruby, key, value, Ttl::Own(ttl), timeout)
    }

    /// As [`compute_if_absent`](Self::compute_if_absent). A value that `block` makes expires after `ttl`.
    pub fn compute_if_absent_for(
        self,
        ruby: &Ruby,
        key: Value,
        ttl: Duration,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        self.compute_if_absent_with(ruby, key, Ttl::Own(ttl), timeout, block)
    }

    /// As [`increment`](Self::increment), but a key that has a value keeps its expiry.
    pub fn increment_keeping_ttl(
        self,
        ruby: &Ruby,
        key: Value,
        by: Value,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        self.increment_with(ruby, key, by, Ttl::Kept, timeout)
    }
}

impl Bounded {
    fn evict(&self, table: &MapSegment<Self>, victim: &Victim) -> bool {
        table.write(victim.hash, |entries, _| {
            let is_it = |entry: &Entry<Usage>| victim.is(&entry.usage);
            Entry::evict(self, entries, victim.hash, is_it, |usage| {
                victim.must_go(usage)
            })
        })
    }

    #[inline]
    fn count_references(&self, item: &Item, change: fn(&mut RefCounts, &RefList)) {
        if item.as_shared().is_none() {
            self.references.with(|(counts, list)| {
                item.references(|object| list.references.push(object as usize));
                change(counts, list);
                list.references.clear();
                list.references.shrink_to(64);
            });
        }
    }
}

impl Retention for Bounded {}

impl Rules for Bounded {
    type Usage = Usage;
    type Books = Order;
    const SWAPS_IN_PLACE: bool = false;

    fn with_books<T>(&self, table: &MapSegment<Self>, write: impl FnOnce(&mut Order) -> T) -> T {
        self.policy.order.with(|order| {
            // More than a write adds, so expired entries don't pile up in a cache that is in use.
            order.expire(2, |victim| self.evict(table, victim));
            write(order)
        })
    }

    fn admit(
        &self,
        order: &mut Order,
        hash: u64,
        usage: &mut Usage,
        _: bool,
        terms: Terms,
    ) -> bool {
        order.admit(hash, usage, terms)
    }

    #[inline]
    fn is_copying(&self) -> bool {
        self.is_copying
    }

    #[inline]
    fn can_hold(order: &Order, terms: Terms) -> bool {
        order.can_hold(terms)
    }

    fn dismiss(&self, order: &mut Order, usage: &mut Usage) {
        order.dismiss(usage);
    }

    fn len(&self, table: &MapSegment<Self>) -> usize {
        loop {
            let count = |order: &mut Order| order.fresh_len(|victim| self.evict(table, victim));
            if let Some(len) = self.policy.order.with(count) {
                return len;
            }
        }
    }

    fn make_room(&self, order: &mut Order, table: &MapSegment<Self>) -> bool {
        order.make_room(|victim| self.evict(table, victim))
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

    #[inline]
    fn hold(&self, item: &Item) {
        self.count_references(item, RefCounts::add);
    }

    #[inline]
    fn release(&self, item: &Item) {
        self.count_references(item, RefCounts::remove);
    }

    fn mark(&self, marker: &mut Marker) {
        marker.add_bytes((self.policy.order).with(|order| order.bytes() + order.held_bytes()));
        (self.references).with(|(counts, _)| counts.report(&mut marker.refs));
    }
}
