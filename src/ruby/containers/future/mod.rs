//! One outcome that Ractors, threads and fibers wait for.

mod native;

use std::sync::atomic::Ordering::Relaxed;

use magnus::{
    Class, Error, Exception, Ruby, TryConvert, Value, rb_sys::AsRawValue, value::ReprValue,
};

use super::{lending::Lender, shared::SharedRef};
use crate::{
    containers::future,
    ruby::{
        gc::{container::Container, mark::Marker},
        parcel::{
            format::item::Item,
            pack::{Packer, Transfer},
        },
        vm::{
            globals::{self, error_class},
            raw,
        },
        wait::{timeout::Timeout, wait},
    },
};

const FORKED: &str = "the process forked before the job ended";
const TAKEN: &str = "the future's value holds a moved IO, which went to its first reader";

/// A value, an error or a cancellation that is set once, and that any number of callers read.
/// Resolve and read it through a [`SharedRef`].
///
/// ```
/// use holdfast::ruby::{Future, FutureState, SharedRef, Timeout, Transfer, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Reply")?.obj_alloc()?;
/// let reply = SharedRef::initialize(ruby, &object, Future::new())?;
/// assert!(!reply.wait(ruby, Timeout::ZERO)?);
/// assert!(reply.fulfill(ruby, ruby.eval("[1]")?, Transfer::Copy)?);
/// assert!(!reply.cancel(), "it is too late");
/// assert_eq!((reply.state(), reply.num_waiting()), (FutureState::Fulfilled, 0));
/// assert_eq!(reply.value(ruby, Timeout::NONE)?.inspect(), "[1]");
/// # Ok(()) }).unwrap();
/// ```
pub struct Future {
    pub(crate) cell: future::Future<Outcome>,
}

/// How far a [`Future`] has got. It leaves `Pending` once, and then never changes.
///
/// ```
/// use holdfast::ruby::{Future, FutureState};
///
/// let future = Future::new();
/// assert_eq!(future.state(), FutureState::Pending);
/// future.cancel();
/// assert_eq!(future.state(), FutureState::Cancelled);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FutureState {
    /// It has no outcome yet.
    Pending,
    /// It has a value.
    Fulfilled,
    /// It has an error.
    Rejected,
    /// It will have neither.
    Cancelled,
}

pub(crate) struct Outcome {
    pub(crate) state: FutureState,
    /// The value or the error. There is none once a reader has taken one that holds a moved IO.
    pub(crate) item: Option<Item>,
}

impl Future {
    /// Makes a pending future.
    pub fn new() -> Self {
        Self {
            cell: future::Future::new(),
        }
    }

    /// Makes a pending future for work that doesn't go on in a forked child. If the future is still pending
    /// at a fork, the child finds it rejected.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// let reply = Future::for_this_process();
    /// if ruby.eval::<bool>("fork.nil?")? {
    ///     std::process::exit((reply.state() == FutureState::Rejected).into());
    /// }
    /// assert_eq!(ruby.eval::<i32>("Process.wait2.last.exitstatus")?, 1);
    /// assert_eq!(reply.state(), FutureState::Pending);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn for_this_process() -> Self {
        Self {
            cell: future::Future::for_this_process(),
        }
    }

    /// Resolves it with no value. Returns false if it was resolved already.
    pub fn cancel(&self) -> bool {
        let (state, item) = (FutureState::Cancelled, None);
        self.cell.resolve(Outcome { state, item }).is_ok()
    }

    /// How far it has got.
    #[inline]
    pub fn state(&self) -> FutureState {
        if !self.cell.is_resolved() {
            return FutureState::Pending;
        }
        (self.cell.with_outcome(|outcome| outcome.state)).unwrap_or(FutureState::Rejected)
    }

    /// How many threads and fibers are waiting for it.
    pub fn num_waiting(&self) -> usize {
        self.cell.waiters.waiting()
    }
}

impl Default for Future {
    fn default() -> Self {
        Self::new()
    }
}

impl Container for Future {
    fn mark(&self, marker: &mut Marker) {
        self.cell
            .with_outcome(|it| it.item.as_ref().map(|it| it.list_refs(&mut marker.refs)));
    }
}

impl SharedRef<'_, Future> {
    /// Resolves it with `value`, which is taken as by a queue's `push`. Returns false, and moves no
    /// IO, if it was resolved already.
    pub fn fulfill(self, ruby: &Ruby, value: Value, transfer: Transfer) -> Result<bool, Error> {
        self.resolve(ruby, FutureState::Fulfilled, value, transfer)
    }

    /// Resolves it with a copy of `error`. Returns false if it was resolved already.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let reply = SharedRef::initialize(ruby, &object, Future::new())?;
    /// assert!(reply.reject(ruby, ruby.eval("IOError.new('the disk is full')")?)?);
    /// assert!(reply.value(ruby, Timeout::NONE).unwrap_err().is_kind_of(ruby.exception_io_error()));
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn reject(self, ruby: &Ruby, error: Exception) -> Result<bool, Error> {
        self.resolve(
            ruby,
            FutureState::Rejected,
            error.as_value(),
            Transfer::Copy,
        )
    }

    fn resolve(
        self,
        ruby: &Ruby,
        state: FutureState,
        value: Value,
        transfer: Transfer,
    ) -> Result<bool, Error> {
        if self.cell.is_resolved() {
            return Ok(false);
        }
        let mut packer = Packer::new(transfer);
        let item = Some(packer.pack(ruby, value)?);
        let mut outcome = Outcome { state, item };
        let fits = |it: &Outcome| {
            !self.cell.is_lent.load(Relaxed) || it.item.as_ref().is_none_or(Item::is_translated)
        };
        // SAFETY: the packer pins the item's references.
        unsafe {
            loop {
                self.will_write(packer.references());
                outcome = match self.cell.resolve_if(outcome, fits) {
                    Ok(()) => break,
                    Err(_) if self.cell.is_resolved() => return Ok(false),
                    Err(refused) => {
                        let mut lender = Lender::default();
                        let translated = refused.translated(ruby, &mut lender, Some(value))?;
                        lender.finish(ruby).map(|()| translated)?
                    }
                };
            }
            self.written(packer.references());
        }
        packer.finish_move().map(|()| true)
    }

    /// Waits until it is resolved. Returns false on a timeout.
    #[inline]
    pub fn wait(self, ruby: &Ruby, timeout: Timeout) -> Result<bool, Error> {
        let future = &self.cell;
        let attempt = |(): &mut (), _| future.is_resolved().then_some(());
        Ok(future.is_resolved()
            || wait(ruby, &[&future.waiters], timeout.0, &mut (), attempt)?.is_some())
    }

    /// Waits, and returns a new copy of the value. It raises the future's error,
    /// `Holdfast::CancelledError` or `Holdfast::TimeoutError` where there is no value.
    pub fn value(self, ruby: &Ruby, timeout: Timeout) -> Result<Value, Error> {
        if !self.wait(ruby, timeout)? {
            let class = ruby.get_inner(globals::get().timeout_error);
            return Err(Error::new(class, "timed out: the future is still pending"));
        }
        match self.read(ruby)? {
            (FutureState::Fulfilled, value) => Ok(value),
            (_, error) => {
                // Raised here: with the backtrace that it brings, it would pass for raised already.
                let error = Exception::try_convert(error)?.as_raw();
                // SAFETY: we have the GVL, and `protect` lets Ruby raise.
                raw::protect(|| unsafe { rb_sys::rb_exc_raise(error) })
            }
        }
    }

    /// A new copy of the error, if it is rejected.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let reply = SharedRef::initialize(ruby, &object, Future::new())?;
    /// assert!(reply.reason(ruby)?.is_none());
    /// reply.reject(ruby, ruby.eval("IOError.new('the disk is full')")?)?;
    /// assert_eq!(reply.reason(ruby)?.unwrap().to_string(), "the disk is full");
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn reason(self, ruby: &Ruby) -> Result<Option<Exception>, Error> {
        match self.state() {
            FutureState::Rejected => Exception::try_convert(self.read(ruby)?.1).map(Some),
            _ => Ok(None),
        }
    }

    /// The state of a resolved future, and its value or the error that stands for it.
    fn read(self, ruby: &Ruby) -> Result<(FutureState, Value), Error> {
        let outcome = self.cell.with_outcome(|it| (it.state, it.item.clone()));
        let (class, message) = match outcome {
            Some((state, Some(item))) => {
                // SAFETY: the future was marking the item's references just now.
                let (is_taken, value) = unsafe { (item.has_moved_io(), item.into_value(ruby)?) };
                // Only now, so that a reader that fails leaves the IO to the next.
                let _taken = is_taken.then(|| self.cell.with_outcome(|it| it.item.take()));
                // A native thread rejects with a message.
                return Ok(
                    match state == FutureState::Rejected && value.is_kind_of(ruby.class_string()) {
                        true => (state, error_class(ruby).new_instance((value,))?.as_value()),
                        false => (state, value),
                    },
                );
            }
            Some((FutureState::Cancelled, None)) => (
                ruby.get_inner(globals::get().cancelled_error),
                "the future was cancelled",
            ),
            Some((_, None)) => (error_class(ruby), TAKEN),
            None => (error_class(ruby), FORKED),
        };
        Ok((
            FutureState::Rejected,
            class.new_instance((message,))?.as_value(),
        ))
    }
}
