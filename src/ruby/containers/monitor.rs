//! A reentrant lock that a Fiber in any Ractor holds.

use std::sync::Arc;

use magnus::{Error, Ruby};

use crate::{
    containers::reentrant_lock::ReentrantLock,
    ruby::{
        gc::container::Container,
        owner::{
            Owner,
            fairness::{Fairness, Request},
            holdings::Holdings,
        },
        wait::timeout::Timeout,
    },
    wait::Deadline,
};

/// A lock that its holder, a Fiber, may enter again. It is released when the fiber's thread ends or
/// the fiber is collected. Misuse is a `ThreadError`.
///
/// ```
/// use holdfast::ruby::{Monitor, Timeout};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let monitor = Monitor::new();
/// let owned = monitor.synchronize(ruby, Timeout::NONE, || monitor.is_owned(ruby))?;
/// assert_eq!(owned, Some(true));
/// assert!(monitor.exit(ruby).is_err(), "it has been left already");
/// assert_eq!((monitor.is_locked(), monitor.num_waiting()), (false, 0));
/// # Ok(()) }).unwrap();
/// ```
pub struct Monitor(Arc<State>);

/// What a monitor's conditions keep of it. If they led to its Ruby object, making one in a
/// subclass's `initialize` would freeze that object, and whatever it held.
struct State {
    lock: Holdings<ReentrantLock<Owner>>,
    fairness: Fairness,
}

impl Container for Monitor {}

impl Default for Monitor {
    fn default() -> Self {
        Self::new()
    }
}

impl Monitor {
    /// Makes a monitor that nobody holds.
    pub fn new() -> Self {
        Self(Arc::new(State {
            lock: Holdings::new(ReentrantLock::new()),
            fairness: Fairness::default(),
        }))
    }

    /// Waits until the monitor is free or the running fiber holds it, and enters. Returns false on a timeout.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// let monitor = Monitor::new();
    /// assert!(monitor.enter(ruby, Timeout::NONE)? && monitor.enter(ruby, Timeout::ZERO)?);
    /// monitor.exit(ruby)?;
    /// assert!(monitor.is_locked(), "it was entered twice");
    /// # Ok(()) }).unwrap();
    /// ```
    #[inline]
    pub fn enter(&self, ruby: &Ruby, timeout: Timeout) -> Result<bool, Error> {
        self.enter_as(ruby, Owner::current(ruby)?, 1, timeout.0)
    }

    /// Undoes one [`enter`](Self::enter).
    #[inline]
    pub fn exit(&self, ruby: &Ruby) -> Result<(), Error> {
        let caller = Owner::current(ruby)?;
        match self.lock(caller).exit(caller) {
            true => Ok(()),
            false => Err(not_owner(ruby)),
        }
    }

    /// Runs `work` inside the monitor. Returns `None` on a timeout.
    #[inline]
    pub fn synchronize<R>(
        &self,
        ruby: &Ruby,
        timeout: Timeout,
        work: impl FnOnce() -> Result<R, Error>,
    ) -> Result<Option<R>, Error> {
        /// Exits on a panic too.
        struct Entry<'monitor>(&'monitor Monitor, Owner);
        impl Drop for Entry<'_> {
            fn drop(&mut self) {
                self.0.lock(self.1).exit(self.1);
            }
        }

        let caller = Owner::current(ruby)?;
        if !self.enter_as(ruby, caller, 1, timeout.0)? {
            return Ok(None);
        }
        let entry = Entry(self, caller);
        let result = work()?;
        std::mem::forget(entry);
        match self.lock(caller).exit(caller) {
            true => Ok(Some(result)),
            false => Err(not_owner(ruby)),
        }
    }

    /// Whether any fiber holds it.
    pub fn is_locked(&self) -> bool {
        self.0.lock.get().holder().is_some()
    }

    /// Whether the running fiber holds it.
    pub fn is_owned(&self, ruby: &Ruby) -> Result<bool, Error> {
        Owner::current(ruby).map(|caller| self.lock(caller).is_held_by(caller))
    }

    /// Raises `ThreadError` unless the running fiber holds the monitor.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// let monitor = Monitor::new();
    /// assert!(monitor.check_owner(ruby).is_err());
    /// monitor.enter(ruby, Timeout::NONE)?;
    /// assert!(monitor.check_owner(ruby).is_ok());
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn check_owner(&self, ruby: &Ruby) -> Result<(), Error> {
        self.running_holder(ruby).map(drop)
    }

    /// How many callers are waiting to enter.
    pub fn num_waiting(&self) -> usize {
        self.0.lock.get().waiters.waiting()
    }

    /// Another handle to the same monitor.
    pub(crate) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    /// The running fiber, or an error unless it holds the monitor.
    pub(crate) fn running_holder(&self, ruby: &Ruby) -> Result<Owner, Error> {
        let caller = Owner::current(ruby)?;
        match self.lock(caller).is_held_by(caller) {
            true => Ok(caller),
            false => Err(not_owner(ruby)),
        }
    }

    #[inline]
    pub(crate) fn lock(&self, caller: Owner) -> &ReentrantLock<Owner> {
        self.0.lock.for_caller(caller)
    }

    /// Enters `depth` times.
    #[inline]
    pub(crate) fn enter_as(
        &self,
        ruby: &Ruby,
        caller: Owner,
        depth: u64,
        deadline: Deadline,
    ) -> Result<bool, Error> {
        let lock = self.lock(caller);
        let may_try = self.0.fairness.is_open() || lock.is_held_by(caller);
        if may_try && lock.try_enter(caller, depth) {
            return Ok(true);
        }
        self.wait(ruby, caller, depth, deadline)
    }

    #[inline(never)]
    fn wait(
        &self,
        ruby: &Ruby,
        caller: Owner,
        depth: u64,
        deadline: Deadline,
    ) -> Result<bool, Error> {
        let lock = self.lock(caller);
        let blocks = |holder| caller.would_block(ruby, holder);
        if deadline == Deadline::Never && lock.holder().is_some_and(blocks) {
            let message =
                "deadlock; lock already owned by another fiber belonging to the same thread";
            return Err(Error::new(ruby.exception_thread_error(), message));
        }
        let request = Request {
            waiters: &lock.waiters,
            owner: Some(caller),
            // A signal handler may have entered meanwhile, as this fiber.
            is_ready: || lock.is_ready(caller),
            take: || lock.try_enter(caller, depth).then_some(()),
        };
        Ok(self.0.fairness.wait(ruby, deadline, request)?.is_some())
    }
}

#[cold]
fn not_owner(ruby: &Ruby) -> Error {
    Error::new(ruby.exception_thread_error(), "current fiber not owner")
}
