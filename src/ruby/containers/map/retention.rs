//! What differs between a map and a cache.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::MapSegment;
use crate::{
    containers::cache::order::Terms,
    ruby::{gc::mark::Marker, parcel::format::item::Item},
};

/// How long a [`Map`](super::Map) keeps its entries: [`Unbounded`] or [`Bounded`](crate::ruby::Bounded).
///
/// ```
/// use holdfast::ruby::{Cache, Map, Retention};
///
/// fn summary<R: Retention>(map: &Map<R>) -> String {
///     format!("{} entries", map.len())
/// }
///
/// assert_eq!(summary(&Map::new()), "0 entries");
/// assert_eq!(summary(&Cache::bounded(8, None)), "0 entries");
/// ```
#[allow(private_bounds, reason = "it is sealed")]
pub trait Retention: Rules {}

/// None of these calls Ruby. Those that take a `Usage` run inside the entry's guard.
pub(crate) trait Rules: Sized + Send + Sync + 'static {
    /// What each entry carries.
    type Usage: Default + Send + Sync;
    /// What must change together with the entries.
    type Books;
    /// Whether one value can replace another without the books knowing.
    const SWAPS_IN_PLACE: bool;
    /// Whether [`is_copying`](Self::is_copying) can be true, which rules out swapping in place.
    const MAY_COPY: bool = !Self::SWAPS_IN_PLACE;

    /// Whether values are kept as parcels.
    #[inline]
    fn is_copying(&self) -> bool {
        false
    }

    /// False for a value that no eviction could make room for.
    #[inline]
    fn can_hold(_: &Self::Books, _: Terms) -> bool {
        true
    }

    /// Every write to the table runs in here.
    fn with_books<T>(
        &self,
        table: &MapSegment<Self>,
        write: impl FnOnce(&mut Self::Books) -> T,
    ) -> T;

    /// An entry is getting a value. Returns false if it can't until there is room.
    fn admit(
        &self,
        _: &mut Self::Books,
        hash: u64,
        _: &mut Self::Usage,
        is_new: bool,
        _: Terms,
    ) -> bool;

    /// An entry is losing its value.
    fn dismiss(&self, _: &mut Self::Books, _: &mut Self::Usage);

    fn len(&self, table: &MapSegment<Self>) -> usize;

    /// Returns false if it has to be called again, once others have had the books.
    fn make_room(&self, _: &mut Self::Books, _: &MapSegment<Self>) -> bool {
        true
    }

    fn cleared(_: &mut Self::Books) {}

    #[inline]
    fn is_fresh(_: &Self::Usage) -> bool {
        true
    }

    #[inline]
    fn note_use(_: &Self::Usage) {}

    #[inline]
    fn count(&self, _is_hit: bool) {}

    /// An entry is getting this value. If it is a parcel, [`mark`](Self::mark) reports its references from now on.
    #[inline]
    fn hold(&self, _: &Item) {}

    /// Undoes [`hold`](Self::hold).
    #[inline]
    fn release(&self, _: &Item) {}

    /// Reports its memory, and what it holds.
    fn mark(&self, _: &mut Marker) {}
}

/// Keeps every entry until it is deleted.
///
/// ```
/// use holdfast::ruby::{Map, SharedRef, Timeout, Unbounded, define_class};
/// use magnus::Class;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Seen")?.obj_alloc()?;
/// let map: SharedRef<'_, Map<Unbounded>> = SharedRef::initialize(ruby, &object, Map::new())?;
/// for key in 0..1000 {
///     map.put(ruby, ruby.into_value(key), ruby.into_value(true), Timeout::NONE)?;
/// }
/// assert_eq!(map.len(), 1000);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Default)]
pub struct Unbounded {
    /// Changed inside the entry's guard, so never below zero. Relaxed: it publishes nothing.
    len: CachePadded<AtomicUsize>,
}

impl Retention for Unbounded {}

impl Rules for Unbounded {
    type Usage = ();
    type Books = ();
    const SWAPS_IN_PLACE: bool = true;

    #[inline]
    fn with_books<T>(&self, _: &MapSegment<Self>, write: impl FnOnce(&mut ()) -> T) -> T {
        write(&mut ())
    }

    #[inline]
    fn admit(&self, (): &mut (), _: u64, (): &mut (), is_new: bool, _: Terms) -> bool {
        if is_new {
            self.len.fetch_add(1, Relaxed);
        }
        true
    }

    #[inline]
    fn dismiss(&self, (): &mut (), (): &mut ()) {
        self.len.fetch_sub(1, Relaxed);
    }

    fn len(&self, _: &MapSegment<Self>) -> usize {
        self.len.load(Relaxed)
    }
}
