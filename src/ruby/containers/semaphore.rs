//! A semaphore for Ruby threads and fibers in any Ractor.

use magnus::{Error, Ruby};

use crate::{
    containers::semaphore::{self, Overflow},
    ruby::{
        gc::container::Container,
        owner::fairness::{Fairness, Request},
        wait::timeout::Timeout,
    },
};

/// A count of permits, which callers wait for.
///
/// A permit has no holder. Any caller may release one, and none is released when its taker's thread ends.
///
/// ```
/// use holdfast::ruby::{Semaphore, Timeout};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let permits = Semaphore::new(3);
/// assert!(permits.acquire(ruby, 2, Timeout::NONE)?);
/// assert!(!permits.acquire(ruby, 2, Timeout::ZERO)?);
/// permits.release(ruby, 1)?;
/// assert_eq!((permits.available(), permits.num_waiting()), (2, 0));
/// # Ok(()) }).unwrap();
/// ```
pub struct Semaphore {
    permits: semaphore::Semaphore,
    fairness: Fairness,
}

impl Container for Semaphore {}

impl Semaphore {
    /// Makes a semaphore. If `permits` is negative, that many must be released before the count is zero.
    pub fn new(permits: i64) -> Self {
        Self {
            permits: semaphore::Semaphore::new(permits),
            fairness: Fairness::default(),
        }
    }

    /// Takes all of `permits` at once, or none. Returns false on a timeout.
    #[inline]
    pub fn acquire(&self, ruby: &Ruby, permits: u64, timeout: Timeout) -> Result<bool, Error> {
        if self.fairness.is_open() && self.permits.try_acquire(permits) {
            return Ok(true);
        }
        self.wait(ruby, permits, timeout)
    }

    #[inline(never)]
    fn wait(&self, ruby: &Ruby, permits: u64, timeout: Timeout) -> Result<bool, Error> {
        let request = Request {
            waiters: self.permits.waiters(permits),
            owner: None,
            is_ready: || self.permits.has(permits),
            take: || self.permits.try_acquire(permits).then_some(()),
        };
        Ok(self.fairness.wait(ruby, timeout.0, request)?.is_some())
    }

    /// Adds `permits`. It is a `RangeError` if the count wouldn't fit an `i64`.
    #[inline]
    pub fn release(&self, ruby: &Ruby, permits: u64) -> Result<(), Error> {
        self.permits.release(permits).map_err(|it| error(ruby, it))
    }

    /// Takes `permits` without waiting, even below zero. It fails as `release` does.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// let permits = Semaphore::new(1);
    /// permits.reduce(ruby, 3)?;
    /// assert_eq!(permits.available(), -2);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn reduce(&self, ruby: &Ruby, permits: u64) -> Result<(), Error> {
        self.permits.reduce(permits).map_err(|it| error(ruby, it))
    }

    /// Sets the count to zero, and returns what it was.
    ///
    /// ```
    /// let permits = holdfast::ruby::Semaphore::new(3);
    /// assert_eq!((permits.drain(), permits.available()), (3, 0));
    /// ```
    pub fn drain(&self) -> i64 {
        self.permits.drain()
    }

    /// The count.
    pub fn available(&self) -> i64 {
        self.permits.available()
    }

    /// How many callers are waiting.
    pub fn num_waiting(&self) -> usize {
        self.permits.waiting()
    }
}

#[cold]
fn error(ruby: &Ruby, _: Overflow) -> Error {
    let message = "the count of permits would not fit in 64 bits";
    Error::new(ruby.exception_range_error(), message)
}
