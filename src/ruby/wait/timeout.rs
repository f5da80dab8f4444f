//! A Ruby method's `timeout:`.

use std::time::Duration;

use magnus::{Error, Ruby, TryConvert, Value, rb_sys::AsRawValue, value::ReprValue};

use crate::{ruby::vm::raw, wait::Deadline};

/// When a call stops waiting. The time runs from the moment that this value is made.
///
/// It converts from Ruby's [`seconds`](Self::seconds), or from nil for no limit.
///
/// ```
/// use holdfast::ruby::{Latch, Timeout};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// assert!(ruby.eval::<Timeout>("0")?.is_zero());
/// assert!(ruby.eval::<Timeout>("'soon'").is_err());
/// let timeout = Timeout::after(std::time::Duration::from_millis(1));
/// assert!(!Latch::new(1).wait(ruby, timeout)?);
/// assert!(!Latch::new(1).wait(ruby, Timeout::ZERO)?);
/// assert!(Latch::new(0).wait(ruby, Timeout::NONE)?);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Timeout(pub(crate) Deadline);

impl Timeout {
    /// Wait for as long as it takes.
    pub const NONE: Self = Self(Deadline::Never);
    /// Don't wait.
    pub const ZERO: Self = Self(Deadline::Now);

    /// Whether the call doesn't wait at all.
    #[inline]
    pub fn is_zero(self) -> bool {
        matches!(self.0, Deadline::Now)
    }

    /// Wait for `duration` from now.
    pub fn after(duration: Duration) -> Self {
        Self(Deadline::after(duration))
    }

    /// Reads a length of time from a Ruby object. The result may be negative, infinite or NaN.
    ///
    /// It takes whatever `Thread::Queue` takes as a timeout, through `to_f`, and whatever `sleep` takes,
    /// through `divmod`.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// assert_eq!(Timeout::seconds(ruby.eval("1/4r")?)?, 0.25);
    /// assert!(Timeout::seconds(ruby.eval("'soon'")?).is_err());
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn seconds(time: Value) -> Result<f64, Error> {
        // SAFETY: the value is live and we have the GVL.
        raw::protect(|| unsafe { rb_sys::rb_num2dbl(time.as_raw()) }).or_else(|error| {
            let has_no_to_f = error.is_kind_of(Ruby::get_with(time).exception_type_error());
            if !has_no_to_f || !time.respond_to("divmod", true)? {
                return Err(error);
            }
            // SAFETY: as above.
            let time =
                raw::protect(|| unsafe { rb_sys::rb_time_timespec_interval(time.as_raw()) })?;
            Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
        })
    }

    pub(crate) fn from_seconds(seconds: f64) -> Self {
        if seconds <= 0.0 {
            return Self::ZERO;
        }
        // NaN and huge numbers are no limit.
        Duration::try_from_secs_f64(seconds).map_or(Self::NONE, Self::after)
    }
}

impl TryConvert for Timeout {
    fn try_convert(seconds: Value) -> Result<Self, Error> {
        match seconds.as_raw() {
            raw::NIL => Ok(Self::NONE),
            zero if zero == raw::fixnum(0) => Ok(Self::ZERO),
            _ => Self::seconds(seconds).map(Self::from_seconds),
        }
    }
}
