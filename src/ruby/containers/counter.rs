//! A 64-bit number that any thread can change.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use crate::ruby::gc::container::Container;

/// The number inside a `Holdfast::Counter`. All threads see its changes in one order.
///
/// ```
/// use holdfast::ruby::Counter;
///
/// let counter = Counter::new(1);
/// assert_eq!(counter.update(|count| count.checked_add(2)), Ok(1));
/// assert_eq!(counter.compare_exchange(1, 9), Err(3));
/// counter.set(0);
/// assert_eq!(counter.get(), 0);
/// ```
// SeqCst throughout: Ruby code expects that one order.
#[derive(Debug, Default)]
pub struct Counter(AtomicI64);

impl Container for Counter {}

impl Counter {
    /// Makes a counter at `value`.
    pub fn new(value: i64) -> Self {
        Self(AtomicI64::new(value))
    }

    /// The value.
    #[inline]
    pub fn get(&self) -> i64 {
        self.0.load(SeqCst)
    }

    /// Replaces the value.
    #[inline]
    pub fn set(&self, value: i64) {
        self.0.store(value, SeqCst);
    }

    /// Stores `new` if the value is `expected`. Either way it returns the value that it found.
    #[inline]
    pub fn compare_exchange(&self, expected: i64, new: i64) -> Result<i64, i64> {
        self.0.compare_exchange(expected, new, SeqCst, SeqCst)
    }

    /// Stores what `change` makes of the value, unless that is `None`, and returns the value before.
    /// `change` runs again if another thread comes in between.
    #[inline]
    pub fn update(&self, change: impl FnMut(i64) -> Option<i64>) -> Result<i64, i64> {
        self.0.fetch_update(SeqCst, SeqCst, change)
    }
}
