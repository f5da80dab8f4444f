//! [`PriorityQueue`]: lowest priority first, and items that wait for their time.

use std::{
    cmp::Ordering,
    ops::Deref,
    time::{Duration, Instant},
};

use super::{PushError, Queue, Rejection, store::Store};
use crate::{Trace, wait::Deadline};

/// Any `i64` or any number that is an `f64`, compared exactly. The default is zero.
///
/// ```
/// use holdfast::containers::Priority;
///
/// assert!(Priority::from_f64(0.5).unwrap() < Priority::from(1));
/// assert!(Priority::from(i64::MAX - 1) < Priority::from(i64::MAX));
/// assert_eq!(Priority::from_f64(f64::NAN), None);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Priority {
    /// Never NaN.
    nearest: f64,
    /// What an integer beyond 2^53 loses in `nearest`.
    remainder: i16,
}

impl Priority {
    /// Fails for NaN, which has no place in an order.
    pub fn from_f64(priority: f64) -> Option<Self> {
        (!priority.is_nan()).then_some(Self {
            nearest: priority,
            remainder: 0,
        })
    }
}

/// How a priority crosses the C table.
#[cfg(feature = "ruby")]
impl Priority {
    pub(crate) fn parts(self) -> (f64, std::ffi::c_int) {
        (self.nearest, self.remainder.into())
    }

    pub(crate) fn from_parts(nearest: f64, remainder: std::ffi::c_int) -> Option<Self> {
        let remainder = remainder.try_into().ok()?;
        Self::from_f64(nearest).map(|it| Self { remainder, ..it })
    }
}

impl From<i64> for Priority {
    fn from(priority: i64) -> Self {
        let nearest = priority as f64;
        Self {
            nearest,
            remainder: (i128::from(priority) - nearest as i128) as i16,
        }
    }
}

impl Eq for Priority {}

#[allow(
    clippy::derive_ord_xor_partial_ord,
    reason = "it is the derived order, which is total here"
)]
impl Ord for Priority {
    fn cmp(&self, other: &Self) -> Ordering {
        self.partial_cmp(other).unwrap_or(Ordering::Equal)
    }
}

/// An unbounded [`Queue`] whose items come out lowest priority first, and in order among equals.
///
/// The queue's own `push` gives priority zero. A delayed item counts toward `len` from the start,
/// and a closed queue isn't drained until it has been popped.
///
/// ```
/// use holdfast::containers::PriorityQueue;
/// use std::time::Duration;
///
/// let jobs = PriorityQueue::new();
/// jobs.push_with_priority("retry", 9, Duration::from_millis(20)).unwrap();
/// jobs.push("plain").unwrap();
/// jobs.push_with_priority("urgent", -1, Duration::ZERO).unwrap();
/// jobs.close();
/// let order: Vec<_> = std::iter::from_fn(|| jobs.pop()).collect();
/// assert_eq!(order, ["urgent", "plain", "retry"]);
/// ```
#[derive(Debug, Trace)]
pub struct PriorityQueue<T>(Queue<T>);

impl<T> PriorityQueue<T> {
    /// Makes an empty queue.
    pub fn new() -> Self {
        Self(Queue::ranked())
    }

    /// Pushes an item that can be popped once `delay` has passed. It never waits.
    pub fn push_with_priority(
        &self,
        item: T,
        priority: impl Into<Priority>,
        delay: Duration,
    ) -> Result<(), PushError<T>> {
        self.0.gauge.add(&item, || self.len());
        self.0
            .try_push_ranked(item, priority.into(), delay)
            .map_err(Rejection::unfiltered)
    }
}

impl<T> Default for PriorityQueue<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for PriorityQueue<T> {
    type Target = Queue<T>;

    fn deref(&self) -> &Queue<T> {
        &self.0
    }
}

/// Longer delays are cut to this, which every platform's clock can add.
const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);

impl<T> Queue<T> {
    pub(crate) fn ranked() -> Self {
        Self::new(Store::ranked(), None)
    }

    /// # Panics
    ///
    /// Unless the queue is [`ranked`](Self::ranked).
    pub(crate) fn try_push_ranked(
        &self,
        item: T,
        priority: Priority,
        delay: Duration,
    ) -> Result<(), Rejection<T>> {
        let due = (!delay.is_zero()).then(|| Instant::now() + delay.min(CENTURY));
        let soonest = self.state.shared(|state| {
            let Store::Ranked(ranked) = &state.store else {
                panic!("the queue has no priorities")
            };
            let item = state.admit(item)?;
            Ok(ranked.with(|ranked| {
                ranked.push(item, priority, due);
                ranked.next_due() == due
            }))
        })?;
        match due {
            None => self.poppers.notify(1),
            // Each popper sleeps no later than the first due time that it knows of.
            Some(_) if soonest => self.poppers.notify_all(),
            Some(_) => {}
        }
        Ok(())
    }

    /// When an item becomes ready without any notification. That includes one that is ready
    /// already, since any caller may have promoted it since a popper's attempt failed.
    pub(crate) fn next_due(&self) -> Deadline {
        if !self.is_ranked {
            return Deadline::Never;
        }
        self.state.shared(|state| match &state.store {
            Store::Ranked(ranked) => ranked.with(|ranked| match ranked.has_ready() {
                true => Deadline::Now,
                false => ranked.next_due().map_or(Deadline::Never, Deadline::At),
            }),
            _ => Deadline::Never,
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn an_item_that_another_caller_promoted_still_keeps_a_popper_awake() {
        let queue = PriorityQueue::new();
        queue
            .push_with_priority(1, 0, Duration::from_nanos(1))
            .unwrap();
        while queue.peek(|_| ()).is_none() {}
        assert!(queue.next_due().has_passed());
        assert_eq!(queue.try_pop(), Ok(1));
        assert_eq!(queue.next_due(), Deadline::Never);
    }
}
