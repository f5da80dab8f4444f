//! [`FutureHandle`]: a `Holdfast::Future`, for threads that Ruby doesn't know.

use std::{error, fmt, pin::Pin, ptr::null_mut, time::Duration};

use super::{
    handle::{Handle, conversions, misused},
    parcel::Parcel,
    task::{Awaited, until},
};
use crate::ruby::ffi::{self, FutureState, kind, status};

/// A `Holdfast::Future` that any thread can make, resolve, wait for and await, without the GVL.
///
/// Take one as a method's argument, or read it from a [`Parcel`]. Dropping a handle resolves nothing.
///
/// ```
/// use holdfast::ruby::{FutureHandle, Parcel, QueueHandle, Timeout, block_on};
///
/// async fn ask(questions: &QueueHandle) -> Result<usize, Box<dyn std::error::Error>> {
///     let answer = FutureHandle::new();
///     let question = Parcel::new(&("how long?", &answer))?;
///     questions.push_async(question).await?;
///     Ok(answer.wait_async().await?.read()?)
/// }
///
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let questions: QueueHandle = ruby.eval(
///     "questions = Holdfast::Queue.new
///      Thread.new { questions.pop.then { |text, answer| answer.fulfill(text.size) } }
///      questions",
/// )?;
/// assert_eq!(block_on(ruby, Timeout::NONE, ask(&questions))?.unwrap(), 9);
/// # Ok(()) }).unwrap();
/// ```
///
/// # On a native thread
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let reply = FutureHandle::new();
/// let waited = without_gvl(ruby, |_| reply.wait_timeout(std::time::Duration::from_millis(1)))?;
/// assert_eq!((waited.err(), reply.state()), (Some(FutureError::Pending), FutureState::Pending));
///
/// assert!(reply.cancel());
/// assert!(!reply.reject("too late"));
/// assert_eq!(reply.wait().err(), Some(FutureError::Cancelled));
/// assert_eq!(reply.to_value(ruby)?.class().inspect(), "Holdfast::Future");
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct FutureHandle(Handle);

conversions!(FutureHandle, kind::FUTURE, "a Holdfast::Future");

/// Why a [`FutureHandle`] gives no value.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let reply = FutureHandle::new();
/// reply.reject("the disk is full");
/// assert_eq!(reply.wait().err(), Some(FutureError::Rejected("the disk is full".into())));
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FutureError {
    /// The future was rejected with this message. A Ruby exception's message ends with its class, in brackets.
    Rejected(String),
    /// It was cancelled.
    Cancelled,
    /// It was still pending when the time was up.
    Pending,
}

impl FutureHandle {
    /// Makes a pending future. It gets a Ruby object when it crosses in a [`Parcel`].
    ///
    /// # Panics
    ///
    /// If the holdfast gem isn't loaded. Require it before the extension, which then calls
    /// [`init`](crate::ruby::init).
    pub fn new() -> Self {
        let table =
            ffi::loaded().expect("the holdfast gem isn't loaded; require it before this extension");
        Self(Handle {
            table,
            raw: (table.future_new)(),
            kind: kind::FUTURE,
        })
    }

    /// Resolves it with a value. Returns false if it was resolved already.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
    /// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
    /// let reply = FutureHandle::new();
    /// assert!(reply.fulfill(Parcel::new(&42)?));
    /// assert!(!reply.reject("too late") && !reply.cancel());
    /// assert_eq!(reply.to_value(ruby)?.funcall::<_, _, u8>("value", ())?, 42);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn fulfill(&self, value: Parcel) -> bool {
        let Handle { table, raw, .. } = self.0;
        // SAFETY: the handle is open, and the entry takes the parcel over if it succeeds.
        unsafe { value.offer(table, |parcel| (table.future_fulfill)(raw, parcel)) }.is_ok()
    }

    /// Resolves it with a `Holdfast::Error` that has this message. Returns false if it was resolved already.
    pub fn reject(&self, message: impl fmt::Display) -> bool {
        let message = message.to_string();
        // SAFETY: the handle is open, and there are so many bytes.
        unsafe {
            (self.0.table.future_reject)(self.0.raw, message.as_ptr(), message.len()) == status::OK
        }
    }

    /// Resolves it with no value. Returns false if it was resolved already.
    pub fn cancel(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.future_cancel)(self.0.raw) == status::OK }
    }

    /// How far it has got.
    pub fn state(&self) -> FutureState {
        // SAFETY: the handle is open, and a null pointer asks for no parcel.
        match unsafe { (self.0.table.future_wait)(self.0.raw, null_mut(), 0.0) } {
            status::TIMEOUT => FutureState::Pending,
            status::OK => FutureState::Fulfilled,
            status::CANCELLED => FutureState::Cancelled,
            _ => FutureState::Rejected,
        }
    }

    /// Waits for the value. It panics if it would have to wait on a thread that has the GVL.
    pub fn wait(&self) -> Result<Parcel, FutureError> {
        self.wait_within(f64::INFINITY)
    }

    /// As [`wait`](Self::wait), for up to `timeout`.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<Parcel, FutureError> {
        self.wait_within(timeout.as_secs_f64())
    }

    /// Awaits the value. So does `.await` on the handle itself, which allocates once more.
    pub async fn wait_async(&self) -> Result<Parcel, FutureError> {
        let is_resolved = || (self.state() != FutureState::Pending).then_some(());
        until(&self.0, Awaited::Contents, is_resolved).await;
        self.wait_within(0.0)
    }

    fn wait_within(&self, seconds: f64) -> Result<Parcel, FutureError> {
        let (Handle { table, raw, .. }, mut parcel) = (&self.0, null_mut());
        // SAFETY: the handle is open, and with these two statuses the entry gives us a parcel.
        unsafe {
            match (table.future_wait)(*raw, &mut parcel, seconds) {
                status::OK => Ok(Parcel::from_raw(table, parcel)),
                status::REJECTED => {
                    let message = Parcel::from_raw(table, parcel).read();
                    Err(FutureError::Rejected(
                        message.unwrap_or_else(|error| error.to_string()),
                    ))
                }
                status::CANCELLED => Err(FutureError::Cancelled),
                status::TIMEOUT => Err(FutureError::Pending),
                other => misused(
                    other,
                    "a FutureHandle can't wait on a thread that has the GVL; use block_on there",
                ),
            }
        }
    }
}

impl Default for FutureHandle {
    fn default() -> Self {
        Self::new()
    }
}

impl IntoFuture for FutureHandle {
    type Output = Result<Parcel, FutureError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.wait_async().await })
    }
}

impl fmt::Display for FutureError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rejected(message) => message,
            Self::Cancelled => "the future was cancelled",
            Self::Pending => "the future is still pending",
        })
    }
}

impl error::Error for FutureError {}
