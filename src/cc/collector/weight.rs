//! Counts the memory that objects own toward the next collection, so that garbage is bounded in bytes.
//!
//! An object is weighed when it is made, a lock's contents after each write, and a container's items as
//! they go in. Each records what it added to the heap's growth, and takes exactly that off when it is dropped.

use std::marker::PhantomData;
use std::mem::{self, needs_drop};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicUsize};

use super::pacing;
use crate::cc::object::{Header, Weight};
use crate::cc::trace::{Trace, Tracer};

/// How many items and boxes one weighing looks at: of a new object, and after a write.
const WHEN_NEW: u32 = 64;
const WHEN_WRITTEN: u32 = 8;

/// False until there is an object that the collector knows of, so other programs weigh nothing.
/// Relaxed: it only steers timing.
static IS_WEIGHING: AtomicBool = AtomicBool::new(false);

pub(super) fn start_weighing() {
    IS_WEIGHING.store(true, Relaxed);
}

/// Whether a new value that takes `size` bytes, and is a `T` or a slice of them, is worth weighing.
#[inline]
pub(crate) fn may_count<T>(size: usize) -> bool {
    size >= Weight::UNIT || needs_drop::<T>()
}

/// Counts a new object's value, which takes `size` bytes and owns as many more as `owned` finds.
#[inline]
pub(crate) fn charge(header: &Header, size: usize, owned: impl FnOnce(&mut u32) -> usize) {
    #[cold]
    fn record(header: &Header, weight: Weight) {
        // Relaxed: whoever drops the value gets its pointer from this thread.
        header.state.fetch_or(weight.flags(), Relaxed);
        pacing::resized(weight.units());
    }

    if IS_WEIGHING.load(Relaxed) {
        let bytes = size.saturating_add(owned(&mut { WHEN_NEW }));
        if bytes >= Weight::UNIT {
            record(header, Weight::of(bytes));
        }
    }
}

/// Takes off what [`charge`] added.
#[cold]
pub(crate) fn discharge(weight: Weight) {
    pacing::resized(-weight.units());
}

/// Weighs a lock's contents or a container's item, whose type it was made for.
type Measure = unsafe fn(*const ()) -> usize;

/// # Safety
///
/// `contents` is a `&T`, which is a thin pointer.
unsafe fn measure<T: Trace + ?Sized>(contents: *const ()) -> usize {
    // SAFETY: the caller's promise.
    let contents: &T = unsafe { mem::transmute_copy(&contents) };
    T::__owned_bytes(contents, &mut { WHEN_WRITTEN })
}

/// Each entry is null, or a [`Measure`] for good. The first is never used. Relaxed: it points to
/// code, and a reader that saw null would only skip a weighing.
static MEASURES: [AtomicPtr<()>; 1 << (u16::BITS - Weight::BITS)] =
    [const { AtomicPtr::new(ptr::null_mut()) }; 1 << (u16::BITS - Weight::BITS)];

/// The number of `measure`'s entry, or zero if there is no room for it.
#[inline]
fn number_of(measure: Measure) -> u16 {
    let first = (measure as usize >> 4) % MEASURES.len();
    match first != 0 && MEASURES[first].load(Relaxed) == measure as *mut () {
        true => first as u16,
        false => enter(measure as *mut (), first),
    }
}

#[cold]
fn enter(measure: *mut (), first: usize) -> u16 {
    let claims = |&number: &usize| {
        let entry = &MEASURES[number];
        if entry.load(Relaxed).is_null() {
            _ = entry.compare_exchange(ptr::null_mut(), measure, Relaxed, Relaxed);
        }
        entry.load(Relaxed) == measure
    };
    let nearby = (first..first + 64).map(|number| number % MEASURES.len());
    nearby.filter(|&it| it != 0).find(claims).unwrap_or(0) as u16
}

/// The most that a lock's contents have weighed, and the number of the [`Measure`] for them.
///
/// A lock's methods don't require `Trace`, so it learns how to weigh its contents when it becomes part
/// of an object. A number takes less room than a pointer, and fits where the lock had padding.
/// Relaxed: the number is set once, while one thread has the gauge, and nothing is reached through the weight.
pub(crate) struct Gauge(AtomicU16);

impl Gauge {
    pub(crate) const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    #[inline]
    fn read(&self) -> (u16, Weight) {
        let word = self.0.load(Relaxed);
        (word >> Weight::BITS, Self::weight_in(word))
    }

    #[inline]
    fn weight_in(word: u16) -> Weight {
        Weight((word % (1 << Weight::BITS)) as u8)
    }

    #[inline]
    fn set_number(&self, number: u16) {
        let (_, weight) = self.read();
        (self.0).store(number << Weight::BITS | u16::from(weight.0), Relaxed);
    }

    /// What `contents` own, if the gauge has a measure.
    ///
    /// # Safety
    ///
    /// They have the type that the measure was made for, or are such a value unsized.
    #[inline]
    unsafe fn owned_by<T: ?Sized>(&self, contents: &T) -> Option<usize> {
        let (number, _) = self.read();
        if number == 0 {
            return None;
        }
        let entry = MEASURES[usize::from(number)].load(Relaxed);
        // SAFETY: the entry is null or a `Measure`, and the caller's promise.
        unsafe {
            let measure = mem::transmute::<*mut (), Option<Measure>>(entry)?;
            Some(measure(ptr::from_ref(contents).cast()))
        }
    }

    #[inline]
    fn raise_to(&self, bytes: usize) {
        #[cold]
        fn raise(gauge: &Gauge, raised: u16) {
            let [old, new] = [gauge.0.fetch_max(raised, Relaxed), raised].map(Gauge::weight_in);
            pacing::resized((new.units() - old.units()).max(0));
        }

        if bytes >= Weight::UNIT {
            let (number, old) = self.read();
            let new = Weight::of(bytes);
            if new > old {
                raise(self, number << Weight::BITS | u16::from(new.0));
            }
        }
    }

    /// Whether contents of type `T` could own memory, and aren't weighed yet.
    #[inline]
    pub(crate) fn is_wanting<T: ?Sized>(&self) -> bool {
        needs_drop::<T>() && self.read().0 == 0
    }

    /// Weighs the lock's `contents`, now and after each write.
    #[inline]
    pub(crate) fn attach<T: Trace + ?Sized>(&self, contents: &mut T, budget: &mut u32) {
        if self.is_wanting::<T>() {
            let is_thin = size_of::<&T>() == size_of::<usize>();
            self.set_number(if is_thin { number_of(measure::<T>) } else { 0 });
            self.raise_to(T::__owned_bytes_mut(contents, budget));
        }
    }

    /// Weighs the contents after a write.
    ///
    /// # Safety
    ///
    /// `contents` has the type that any call of [`attach`](Self::attach) had, or is that value unsized.
    #[inline]
    pub(crate) unsafe fn reweigh<T: ?Sized>(&self, contents: &T) {
        if needs_drop::<T>()
            // SAFETY: `attach` made the measure for the contents' type.
            && let Some(bytes) = unsafe { self.owned_by(contents) }
        {
            self.raise_to(bytes);
        }
    }
}

impl Drop for Gauge {
    #[inline]
    fn drop(&mut self) {
        let (_, weight) = self.read();
        if weight.0 != 0 {
            discharge(weight);
        }
    }
}

/// A [`Gauge`] for a container of `T`s. It takes each new item for a sample of them all.
pub(crate) struct ItemGauge<T>(Gauge, PhantomData<fn(T) -> T>);

impl<T> ItemGauge<T> {
    pub(crate) const fn new() -> Self {
        Self(Gauge::new(), PhantomData)
    }

    /// Weighs the items that `for_each` visits, and new ones from now on. One thread has the container.
    pub(crate) fn attach(&self, budget: &mut u32, for_each: impl FnOnce(&mut dyn FnMut(&T)))
    where
        T: Trace,
    {
        if self.0.read().0 != 0 {
            return;
        }
        self.0.set_number(number_of(measure::<T>));
        let (mut bytes, mut seen, mut len) = (0_usize, 0, 0);
        for_each(&mut |item| {
            len += 1;
            if let Some(left) = budget.checked_sub(1) {
                *budget = left;
                bytes = bytes.saturating_add(item.__owned_bytes(budget));
                seen += 1;
            }
        });
        self.raise(size_of::<T>().saturating_add(bytes / seen.max(1)), len);
    }

    /// The memory that `item` takes, or `None` if the container isn't weighed.
    #[inline]
    pub(crate) fn weigh(&self, item: &T) -> Option<usize> {
        // SAFETY: `attach` made the measure for `T`, in which this type is invariant.
        unsafe { self.0.owned_by(item) }.map(|owned| owned.saturating_add(size_of::<T>()))
    }

    /// Counts `len` items of `bytes` each.
    #[inline]
    pub(crate) fn raise(&self, bytes: usize, len: usize) {
        self.0.raise_to(bytes.saturating_mul(len));
    }

    /// Counts `item`, which is about to join `len` others.
    #[inline]
    pub(crate) fn add(&self, item: &T, len: impl FnOnce() -> usize) {
        if let Some(bytes) = self.weigh(item) {
            self.raise(bytes, len() + 1);
        }
    }
}

/// Declares memory that the collector can't see, so that dead cycles which own it are collected sooner.
///
/// Strings, std's collections and this crate's containers in traced fields are counted without it. Keep
/// one beside anything else that is large: a foreign type, a skipped field, or a buffer from C. It counts until it is dropped.
///
/// ```
/// use holdfast::{Cc, ExternalMemory, Trace, Untraced};
/// # mod imaging { pub struct Bitmap; pub fn load(_: &str) -> Bitmap { Bitmap } }
///
/// #[derive(Trace)]
/// struct Picture {
///     bitmap: Untraced<imaging::Bitmap>,
///     pixels: ExternalMemory,
/// }
///
/// let picture = Cc::new(Picture {
///     bitmap: Untraced(imaging::load("logo.png")),
///     pixels: ExternalMemory::new(640 * 480 * 4),
/// });
/// picture.pixels.set(1280 * 960 * 4);
/// assert_eq!(picture.pixels.bytes(), 4_915_200);
/// ```
#[derive(Debug, Default)]
pub struct ExternalMemory {
    /// Relaxed: nothing is reached through it.
    bytes: AtomicUsize,
}

impl ExternalMemory {
    /// Declares `bytes` of memory.
    pub fn new(bytes: usize) -> Self {
        let memory = Self::default();
        memory.set(bytes);
        memory
    }

    /// Changes the amount.
    pub fn set(&self, bytes: usize) {
        let units = |bytes: usize| (bytes / Weight::UNIT).cast_signed();
        pacing::resized(units(bytes) - units(self.bytes.swap(bytes, Relaxed)));
    }

    /// The amount that is declared.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }
}

impl Clone for ExternalMemory {
    /// Declares as much again.
    fn clone(&self) -> Self {
        Self::new(self.bytes())
    }
}

impl Drop for ExternalMemory {
    fn drop(&mut self) {
        self.set(0);
    }
}

// SAFETY: visits nothing.
unsafe impl Trace for ExternalMemory {
    fn trace(&self, _: &mut Tracer<'_>) {}

    fn is_type_tracked() -> bool {
        false
    }
}
