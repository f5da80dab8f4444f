//! A pool that every Ractor shares, and from which each gets objects of its own.

mod local;

use std::time::Duration;

pub(super) use local::install;
use local::{Key, LocalPool};
use magnus::{Error, Ruby, TryConvert, Value, block::Proc, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::shared::SharedRef;
use crate::{
    containers::pool::{Checkin, Checkout},
    ruby::{
        gc::{container::Container, mark::Marker},
        object::kept_block::shareable_block,
        object::special_variables::block_to_call,
        owner::{Owner, fairness::Request},
        vm::raw,
        wait::timeout::Timeout,
    },
};

/// Lends objects, such as connections, to one Fiber at a time.
///
/// Each Ractor builds and keeps its own objects, and every method here works on those of the running
/// Ractor. An object comes back by itself when its fiber's thread ends or the fiber is collected. A
/// forked child starts with no objects, and never lets those of its parent be collected.
///
/// ```
/// use std::time::Duration;
///
/// use holdfast::ruby::{Pool, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Connections")?.obj_alloc()?;
/// let factory = ruby.eval("Kernel.instance_eval { proc { Object.new } }")?;
/// let pool = Pool::initialize_in(ruby, &object, 2, Duration::from_secs(5), factory)?;
///
/// let first = pool.with(ruby, None, Ok)?.unwrap();
/// assert_eq!((pool.size(), pool.idle(ruby)?, pool.num_waiting(ruby)?), (2, 1, 0));
///
/// // `with` is a checkout and a checkin.
/// let second = pool.checkout(ruby, None)?.unwrap();
/// assert!(first.equal(second)?, "an idle object is lent again");
/// assert_eq!(pool.available(ruby)?, 1);
/// assert!(pool.checkin(ruby, false)?);
/// # Ok(()) }).unwrap();
/// ```
///
/// # Closing objects
///
/// Each call that removes objects from the pool takes a Proc to close them with.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// # let factory = ruby.eval("Kernel.instance_eval { proc { [] } }")?;
/// # let pool = Pool::initialize_in(ruby, &object, 2, std::time::Duration::ZERO, factory)?;
/// let closer = ruby.eval("$closed = 0; proc { $closed += 1 }")?;
///
/// // An object that turns out to be broken:
/// pool.with(ruby, None, |_| pool.discard(ruby, Some(closer)))?.unwrap();
/// // Those that have been idle for some time:
/// pool.with(ruby, None, Ok)?.unwrap();
/// pool.reap(ruby, std::time::Duration::ZERO, closer)?;
/// // Those of every pool:
/// pool.with(ruby, None, Ok)?.unwrap();
/// Pool::reload_all(ruby, closer)?;
/// assert_eq!(ruby.eval::<u8>("$closed")?, 3);
///
/// pool.shutdown(ruby, closer)?;
/// assert!(pool.is_shut_down(ruby)?);
/// pool.reopen(ruby)?;
/// assert!(pool.checkout(ruby, None)?.is_ok());
/// # Ok(()) }).unwrap();
/// ```
pub struct Pool {
    key: Key,
    factory: VALUE,
    timeout: Duration,
}

/// Why a [`Pool`] lent nothing.
///
/// ```
/// use holdfast::ruby::{CheckoutError, Pool, define_class};
/// use magnus::Class;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Connections")?.obj_alloc()?;
/// let factory = ruby.eval("Kernel.instance_eval { proc { Object.new } }")?;
/// let pool = Pool::initialize_in(ruby, &object, 1, std::time::Duration::ZERO, factory)?;
/// pool.shutdown(ruby, ruby.eval("proc {}")?)?;
/// assert_eq!(pool.checkout(ruby, None)?.err(), Some(CheckoutError::ShutDown));
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckoutError {
    /// Every object stayed in use.
    TimedOut,
    /// [`Pool::shutdown`] was called in this Ractor.
    ShutDown,
}

impl Container for Pool {
    fn mark(&self, marker: &mut Marker) {
        marker.add(self.factory);
    }
}

impl Pool {
    /// Does what [`SharedRef::initialize`] does, for a pool whose objects `factory` builds.
    ///
    /// The pool keeps a shareable copy of `factory`, so what the block captures must be shareable. So must
    /// its `self` before Ruby 4.0, and from then on any other `self` becomes nil. `timeout` applies to the
    /// checkouts that give none.
    pub fn initialize_in<'object>(
        ruby: &Ruby,
        object: &'object Value,
        per_ractor: usize,
        timeout: Duration,
        factory: Proc,
    ) -> Result<SharedRef<'object, Self>, Error> {
        let (factory, key) = (
            shareable_block(ruby, factory)?.as_raw(),
            Key::new(per_ractor),
        );
        let pool = Self {
            key,
            factory,
            timeout,
        };
        let this = SharedRef::initialize(ruby, object, pool)?;
        // SAFETY: the Proc is in the heap, and has been on our stack.
        unsafe { this.written(&[factory]) };
        Ok(this)
    }

    /// Lends an object to the running fiber. A fiber that has an object already gets the same one again.
    pub fn checkout(
        &self,
        ruby: &Ruby,
        timeout: Option<Timeout>,
    ) -> Result<Result<Value, CheckoutError>, Error> {
        self.lend(ruby, self.key.local(ruby)?, Owner::current(ruby)?, timeout)
    }

    /// Undoes one checkout, or with `fully` all of them. Returns false if the fiber has no object.
    pub fn checkin(&self, ruby: &Ruby, fully: bool) -> Result<bool, Error> {
        checkin(self.key.local(ruby)?, Owner::current(ruby)?, fully)
    }

    /// Runs `work` between a checkout and its checkin.
    #[inline]
    pub fn with<R>(
        &self,
        ruby: &Ruby,
        timeout: Option<Timeout>,
        work: impl FnOnce(Value) -> Result<R, Error>,
    ) -> Result<Result<R, CheckoutError>, Error> {
        let (local, caller) = (self.key.local(ruby)?, Owner::current(ruby)?);
        let outcome = match self.lend(ruby, local, caller, timeout)? {
            Ok(object) => work(object),
            Err(reason) => return Ok(Err(reason)),
        };
        match local.objects.checkin(caller, false) {
            Checkin::Close { item, closer } => raw::ensure(outcome, || close(closer, item)),
            // It is not held if `work` forked.
            Checkin::Done | Checkin::NotHeld => outcome,
        }
        .map(Ok)
    }

    /// Marks the running fiber's object, so that its checkin removes it from the pool and passes it to
    /// `closer`. Returns false if the fiber has no object.
    pub fn discard(&self, ruby: &Ruby, closer: Option<Proc>) -> Result<bool, Error> {
        let (local, caller) = (self.key.local(ruby)?, Owner::current(ruby)?);
        let closer = closer.map_or(raw::NIL, Proc::as_raw);
        Ok(local.objects.discard(caller, closer))
    }

    /// Stops lending, and passes each object to `closer`: an idle one now, and a lent one at its checkin.
    pub fn shutdown(&self, ruby: &Ruby, closer: Proc) -> Result<(), Error> {
        self.key.local(ruby)?.objects.shut_down(closer.as_raw());
        self.reap(ruby, Duration::ZERO, closer)
    }

    /// Undoes [`shutdown`](Self::shutdown).
    pub fn reopen(&self, ruby: &Ruby) -> Result<(), Error> {
        self.key.local(ruby).map(|local| local.objects.reopen())
    }

    /// Whether it is shut down.
    pub fn is_shut_down(&self, ruby: &Ruby) -> Result<bool, Error> {
        Ok(self.key.local(ruby)?.objects.is_shut_down())
    }

    /// Removes the objects that have been idle for `age` or more, and hands each to `closer`.
    pub fn reap(&self, ruby: &Ruby, age: Duration, closer: Proc) -> Result<(), Error> {
        reap(self.key.local(ruby)?, age, closer)
    }

    /// Lets a forked child go on lending the objects that it inherits. Call it before the pool is used.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// # let factory = ruby.eval("Kernel.instance_eval { proc { [] } }")?;
    /// # let pool = Pool::initialize_in(ruby, &object, 2, std::time::Duration::ZERO, factory)?;
    /// pool.keep_after_fork();
    /// pool.with(ruby, None, Ok)?.unwrap();
    /// if ruby.eval::<bool>("fork.nil?")? {
    ///     std::process::exit(pool.idle(ruby)? as i32);
    /// }
    /// assert_eq!(ruby.eval::<i32>("Process.wait2.last.exitstatus")?, 1);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn keep_after_fork(&self) {
        self.key.lend_inherited();
    }

    /// Resets every pool that the running Ractor has used, except those that
    /// [keep their objects after a fork](Self::keep_after_fork).
    ///
    /// For each pool, it checks the running fiber's object in, undoes a shutdown, and passes each idle
    /// object to `closer`.
    pub fn reload_all(ruby: &Ruby, closer: Proc) -> Result<(), Error> {
        let keys = Key::all_in_use(ruby)?;
        (keys.iter().filter(|key| !key.lends_inherited())).try_for_each(|key| {
            let local = key.local(ruby)?;
            checkin(local, Owner::current(ruby)?, true)?;
            local.objects.reopen();
            reap(local, Duration::ZERO, closer)
        })
    }

    /// How many objects each Ractor may have.
    pub fn size(&self) -> usize {
        self.key.size()
    }

    /// How many more fibers could have an object without waiting.
    pub fn available(&self, ruby: &Ruby) -> Result<usize, Error> {
        Ok(self.key.local(ruby)?.objects.available())
    }

    /// How many objects are built and not lent.
    pub fn idle(&self, ruby: &Ruby) -> Result<usize, Error> {
        Ok(self.key.local(ruby)?.objects.idle())
    }

    /// How many callers are waiting.
    pub fn num_waiting(&self, ruby: &Ruby) -> Result<usize, Error> {
        Ok(self.key.local(ruby)?.objects.waiters.waiting())
    }

    #[inline]
    fn lend(
        &self,
        ruby: &Ruby,
        local: &LocalPool,
        caller: Owner,
        timeout: Option<Timeout>,
    ) -> Result<Result<Value, CheckoutError>, Error> {
        let may_try = local.fairness.is_open() || local.objects.is_holder(caller);
        let answer = match may_try.then(|| local.objects.try_checkout(caller)) {
            Some(Some(answer)) => Some(answer),
            _ => self.wait(ruby, local, caller, timeout)?,
        };
        Ok(match answer {
            // SAFETY: we have the GVL, and the local pool marks the object.
            Some(Checkout::Item(object)) => Ok(unsafe { raw::value(object) }),
            Some(Checkout::Build) => Ok(self.build(ruby, local, caller)?),
            Some(Checkout::Building) => {
                let message = "deadlock; a pool's block can't use that pool";
                return Err(Error::new(ruby.exception_thread_error(), message));
            }
            Some(Checkout::ShutDown) => Err(CheckoutError::ShutDown),
            None => Err(CheckoutError::TimedOut),
        })
    }

    #[inline(never)]
    fn wait(
        &self,
        ruby: &Ruby,
        local: &LocalPool,
        caller: Owner,
        timeout: Option<Timeout>,
    ) -> Result<Option<Checkout<VALUE>>, Error> {
        let request = Request {
            waiters: &local.objects.waiters,
            owner: Some(caller),
            is_ready: || local.objects.is_ready(caller),
            take: || local.objects.try_checkout(caller),
        };
        let timeout = timeout.unwrap_or_else(|| Timeout::after(self.timeout));
        local.fairness.wait(ruby, timeout.0, request)
    }

    #[cold]
    fn build(&self, ruby: &Ruby, local: &LocalPool, caller: Owner) -> Result<Value, Error> {
        // SAFETY: we have the GVL, and the pool marks its Proc.
        Proc::try_convert(unsafe { raw::value(self.factory) })
            .and_then(|factory| call(block_to_call(ruby, factory)?.as_raw(), &[]))
            .inspect(|object| local.objects.fill(caller, object.as_raw()))
            .inspect_err(|_| local.objects.cancel(caller))
    }
}

fn checkin(local: &LocalPool, holder: Owner, fully: bool) -> Result<bool, Error> {
    match local.objects.checkin(holder, fully) {
        Checkin::Close { item, closer } => close(closer, item).map(|()| true),
        outcome => Ok(outcome == Checkin::Done),
    }
}

fn reap(local: &LocalPool, age: Duration, closer: Proc) -> Result<(), Error> {
    // Counted first, since `closer` may use the pool.
    (0..local.objects.idle())
        .map_while(|_| local.objects.remove_idle(age))
        .try_for_each(|object| close(closer.as_raw(), object))
}

/// Both were in a local pool at the last safepoint. `closer` is a Proc or nil.
fn close(closer: VALUE, object: VALUE) -> Result<(), Error> {
    match closer {
        raw::NIL => Ok(()),
        closer => call(closer, &[object]).map(drop),
    }
}

fn call(block: VALUE, arguments: &[VALUE]) -> Result<Value, Error> {
    let (count, arguments) = (arguments.len() as _, arguments.as_ptr());
    // SAFETY: every caller has the GVL, and passes a live Proc and live objects.
    raw::protect(|| unsafe {
        raw::value(rb_sys::rb_proc_call_with_block(
            block,
            count,
            arguments,
            raw::NIL,
        ))
    })
}
