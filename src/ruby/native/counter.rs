//! [`CounterHandle`]: a `Holdfast::Counter`, for threads that Ruby doesn't know.

use super::handle::{Handle, conversions};
use crate::ruby::ffi::kind;

/// A `Holdfast::Counter` that any thread can use without the GVL.
///
/// Take one as a method's argument, or read it from a [`Parcel`](super::Parcel).
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let ticks: CounterHandle = ruby.eval("Holdfast::Counter.new")?;
/// std::thread::scope(|scope| {
///     scope.spawn(|| ticks.add(1));
///     scope.spawn(|| ticks.add(2));
/// });
/// assert_eq!(ticks.to_value(ruby)?.funcall::<_, _, i64>("value", ())?, 3);
///
/// ticks.set(10);
/// assert!(!ticks.compare_and_set(3, 0));
/// assert_eq!(ticks.get(), 10);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct CounterHandle(Handle);

conversions!(CounterHandle, kind::COUNTER, "a Holdfast::Counter");

impl CounterHandle {
    /// The value.
    pub fn get(&self) -> i64 {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.counter_get)(self.0.raw) }
    }

    /// Replaces the value.
    pub fn set(&self, value: i64) {
        self.update(|_| Some(value));
    }

    /// Adds `amount`, and returns the new value. If that wouldn't fit, it returns `None` and adds nothing.
    pub fn add(&self, amount: i64) -> Option<i64> {
        self.update(|value| value.checked_add(amount))
    }

    /// Stores `new` if the value is `expected`, and returns whether it did.
    pub fn compare_and_set(&self, expected: i64, new: i64) -> bool {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.counter_exchange)(self.0.raw, expected, new) == expected }
    }

    fn update(&self, change: impl Fn(i64) -> Option<i64>) -> Option<i64> {
        loop {
            let old = self.get();
            let new = change(old)?;
            if self.compare_and_set(old, new) {
                return Some(new);
            }
        }
    }
}
