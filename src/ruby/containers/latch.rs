//! A latch for Ruby threads and fibers in any Ractor.

use magnus::{Error, Ruby};

use crate::{
    containers::latch,
    ruby::{
        gc::container::Container,
        wait::{timeout::Timeout, wait},
    },
};

/// A count that only goes down, and that callers wait to reach zero.
///
/// ```
/// use holdfast::ruby::{Latch, Timeout};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let latch = Latch::new(1);
/// assert!(!latch.wait(ruby, Timeout::ZERO)?);
/// std::thread::scope(|scope| {
///     scope.spawn(|| latch.count_down());
///     latch.wait(ruby, Timeout::NONE)
/// })?;
/// assert_eq!((latch.count(), latch.num_waiting()), (0, 0));
/// # Ok(()) }).unwrap();
/// ```
pub struct Latch(latch::Latch);

impl Container for Latch {}

impl Latch {
    /// Opens after `count` calls of [`count_down`](Self::count_down).
    pub fn new(count: u64) -> Self {
        Self(latch::Latch::new(count))
    }

    /// Waits for zero. Returns false on a timeout.
    pub fn wait(&self, ruby: &Ruby, timeout: Timeout) -> Result<bool, Error> {
        let attempt = |(): &mut (), _| (self.count() == 0).then_some(());
        Ok(self.count() == 0
            || wait(ruby, &[&self.0.waiters], timeout.0, &mut (), attempt)?.is_some())
    }

    /// Lowers the count by one, unless it is zero.
    pub fn count_down(&self) {
        self.0.count_down();
    }

    /// The count.
    pub fn count(&self) -> u64 {
        self.0.count()
    }

    /// How many callers are waiting.
    pub fn num_waiting(&self) -> usize {
        self.0.waiters.waiting()
    }
}
