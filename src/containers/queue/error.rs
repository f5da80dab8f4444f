//! Why a push or a pop failed.

use std::{error::Error, fmt};

/// A push that failed, with its item.
///
/// ```
/// use holdfast::containers::{PushError, Queue};
///
/// let queue = Queue::bounded(1);
/// queue.push("first").unwrap();
/// assert_eq!(queue.try_push("second"), Err(PushError::Full("second")));
/// queue.close();
/// assert_eq!(queue.push("third").unwrap_err().into_inner(), "third");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PushError<T> {
    /// There was no room in time.
    Full(T),
    /// The queue is closed.
    Closed(T),
}

impl<T> PushError<T> {
    /// The item that wasn't pushed.
    pub fn into_inner(self) -> T {
        let (Self::Full(item) | Self::Closed(item)) = self;
        item
    }

    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> PushError<U> {
        match self {
            Self::Full(item) => PushError::Full(change(item)),
            Self::Closed(item) => PushError::Closed(change(item)),
        }
    }
}

impl<T> fmt::Display for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(_) => "queue full",
            Self::Closed(_) => "queue closed",
        })
    }
}

impl<T: fmt::Debug> Error for PushError<T> {}

/// A [`PushError`], or the answer of a queue that has a [filter](super::Queue::admit_only).
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Rejection<T> {
    Full(T),
    Closed(T),
    /// Waiting won't help: the filter says no to the item as it is.
    Filtered(T),
}

impl<T> Rejection<T> {
    pub(super) fn map<U>(self, change: impl FnOnce(T) -> U) -> Rejection<U> {
        match self {
            Self::Full(item) => Rejection::Full(change(item)),
            Self::Closed(item) => Rejection::Closed(change(item)),
            Self::Filtered(item) => Rejection::Filtered(change(item)),
        }
    }

    /// For a caller whose queue has no filter, or whose items all pass it.
    #[inline]
    pub(crate) fn unfiltered(self) -> PushError<T> {
        match self {
            Self::Full(item) => PushError::Full(item),
            Self::Closed(item) => PushError::Closed(item),
            Self::Filtered(_) => unreachable!("the item passes the filter"),
        }
    }
}

/// Why a pop has no item.
///
/// ```
/// use holdfast::containers::{PopError, Queue};
///
/// let queue = Queue::<u32>::unbounded();
/// assert_eq!(queue.try_pop(), Err(PopError::Empty));
/// queue.close();
/// assert_eq!(queue.try_pop(), Err(PopError::Closed));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// A whole word, so that a result of one word or this error is returned in two registers.
#[repr(usize)]
pub enum PopError {
    /// None came in time.
    Empty,
    /// The queue is closed and drained.
    Closed,
}

impl fmt::Display for PopError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "queue empty",
            Self::Closed => "queue closed",
        })
    }
}

impl Error for PopError {}
