//! A lock and its condition.

use std::sync::Condvar;
use std::time::{Duration, Instant};

use super::{Mutex, MutexGuard, guard_traits, lock_traits};
use crate::cc::finalizers_await_release;
use crate::{Trace, Tracer};

/// A mutex with a condition to wait on, whose contents the collector can trace.
///
/// ```
/// use holdfast::sync::Monitor;
///
/// let ready = Monitor::new(false);
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         *ready.lock() = true;
///         ready.notify_all();
///     });
///     assert!(*ready.lock().wait_until(|ready| *ready));
/// });
/// ```
pub struct Monitor<T: ?Sized> {
    condition: Condvar,
    mutex: Mutex<T>,
}

/// Holds a [`Monitor`] until it is dropped.
///
/// ```
/// use std::time::Duration;
///
/// let count = holdfast::sync::Monitor::new(0);
/// let outcome = count.lock().wait_until_timeout(Duration::from_millis(1), |count| *count > 0);
/// assert!(outcome.is_err_and(|guard| *guard == 0), "it holds the lock after a timeout too");
/// ```
#[must_use = "the lock is released at once if the guard isn't kept"]
pub struct MonitorGuard<'lock, T: ?Sized> {
    monitor: &'lock Monitor<T>,
    inner: MutexGuard<'lock, T>,
}

impl<T> Monitor<T> {
    /// An unlocked monitor.
    pub const fn new(value: T) -> Self {
        Self {
            condition: Condvar::new(),
            mutex: Mutex::new(value),
        }
    }

    /// Takes the value out.
    ///
    /// ```
    /// assert_eq!(holdfast::sync::Monitor::new(7).into_inner(), 7);
    /// ```
    pub fn into_inner(self) -> T {
        self.mutex.into_inner()
    }
}

impl<T: ?Sized> Monitor<T> {
    /// Waits for the lock. It isn't reentrant.
    pub fn lock(&self) -> MonitorGuard<'_, T> {
        MonitorGuard {
            monitor: self,
            inner: self.mutex.lock(),
        }
    }

    /// Takes the lock unless the program holds it. The collector never makes this fail.
    ///
    /// ```
    /// let monitor = holdfast::sync::Monitor::new(7);
    /// let guard = monitor.try_lock();
    /// assert!(guard.is_some() && monitor.try_lock().is_none());
    /// ```
    pub fn try_lock(&self) -> Option<MonitorGuard<'_, T>> {
        let inner = self.mutex.try_lock()?;
        Some(MonitorGuard {
            monitor: self,
            inner,
        })
    }

    /// The value, with no locking.
    ///
    /// ```
    /// let mut monitor = holdfast::sync::Monitor::new(7);
    /// *monitor.get_mut() += 1;
    /// assert_eq!(*monitor.lock(), 8);
    /// ```
    pub fn get_mut(&mut self) -> &mut T {
        self.mutex.get_mut()
    }

    /// Wakes one waiter, if there is any.
    ///
    /// ```
    /// let jobs = holdfast::sync::Monitor::new(Vec::new());
    /// std::thread::scope(|scope| {
    ///     let worker = scope.spawn(|| jobs.lock().wait_until(|jobs| !jobs.is_empty()).pop());
    ///     jobs.lock().push("resize");
    ///     jobs.notify_one();
    ///     assert_eq!(worker.join().unwrap(), Some("resize"));
    /// });
    /// ```
    pub fn notify_one(&self) {
        self.condition.notify_one();
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        self.condition.notify_all();
    }
}

impl<T> MonitorGuard<'_, T> {
    fn sleep(self, timeout: Option<Duration>) -> Self {
        let Self { monitor, inner } = self;
        if finalizers_await_release() {
            // One of them may be what the caller waits for. To it, this is a wake-up for no reason.
            drop(inner);
            return monitor.lock();
        }
        let inner = monitor.mutex.sleep(inner, &monitor.condition, timeout);
        Self { monitor, inner }
    }

    /// Releases the lock until a notification, then takes it again. It may also wake for no reason.
    ///
    /// ```
    /// let answer = holdfast::sync::Monitor::new(None);
    /// std::thread::scope(|scope| {
    ///     let mut guard = answer.lock();
    ///     scope.spawn(|| {
    ///         *answer.lock() = Some(42);
    ///         answer.notify_all();
    ///     });
    ///     while guard.is_none() {
    ///         guard = guard.wait();
    ///     }
    ///     assert_eq!(*guard, Some(42));
    /// });
    /// ```
    pub fn wait(self) -> Self {
        self.sleep(None)
    }

    /// Waits until `is_ready` returns true. `is_ready` is called with the lock held.
    ///
    /// ```
    /// let count = holdfast::sync::Monitor::new(3);
    /// let guard = count.lock().wait_until(|count| *count > 0); // It is true already, so this doesn't wait.
    /// assert_eq!(*guard, 3);
    /// ```
    pub fn wait_until(mut self, mut is_ready: impl FnMut(&mut T) -> bool) -> Self {
        while !is_ready(&mut self) {
            self = self.wait();
        }
        self
    }

    /// Waits until `is_ready` returns true, for at most `timeout` in all.
    ///
    /// # Errors
    ///
    /// Returns the guard as the error if the time ran out first.
    pub fn wait_until_timeout(
        mut self,
        timeout: Duration,
        mut is_ready: impl FnMut(&mut T) -> bool,
    ) -> Result<Self, Self> {
        let began = Instant::now();
        while !is_ready(&mut self) {
            match timeout.checked_sub(began.elapsed()) {
                Some(left) if !left.is_zero() => self = self.sleep(Some(left)),
                _ => return Err(self),
            }
        }
        Ok(self)
    }
}

// SAFETY: the mutex is all that it owns.
unsafe impl<T: Trace + ?Sized> Trace for Monitor<T> {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        tracer.visit(&self.mutex);
    }

    fn is_type_tracked() -> bool {
        T::is_type_tracked()
    }

    fn __owned_bytes(&self, budget: &mut u32) -> usize {
        self.mutex.__owned_bytes(budget)
    }

    fn __owned_bytes_mut(&mut self, budget: &mut u32) -> usize {
        self.mutex.__owned_bytes_mut(budget)
    }
}

lock_traits!(Monitor, try_lock);
guard_traits!(mut MonitorGuard);
