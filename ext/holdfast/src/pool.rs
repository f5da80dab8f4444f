//! `Holdfast::Pool`. Its rarer methods take their keywords in lib/holdfast/pool.rb.

use std::time::Duration;

use holdfast::ruby::{CheckoutError, Pool, SharedRef, Timeout, define_class, method};
use magnus::{Error, Module, Object, RModule, Ruby, Value, block::Proc};

use crate::{
    arguments::{self, Arguments},
    errors, integer,
};

type This<'call> = SharedRef<'call, Pool>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Pool")?;
    class.define_method("with", method!(with, -1))?;
    class.define_method("checkout", method!(checkout, -1))?;
    class.define_method("checkin", method!(checkin, -1))?;
    class.define_method("discard_current_connection", method!(discard, 0))?;
    class.define_method("shutdown", method!(shutdown, 0))?;
    class.define_method("reload", method!(reload, 0))?;
    class.define_method("size", method!(|this: This| this.size(), 0))?;
    class.define_method(
        "available",
        method!(|ruby: &Ruby, this: This| this.available(ruby), 0),
    )?;
    class.define_method(
        "idle",
        method!(|ruby: &Ruby, this: This| this.idle(ruby), 0),
    )?;
    class.define_method(
        "num_waiting",
        method!(|ruby: &Ruby, this: This| this.num_waiting(ruby), 0),
    )?;
    class.define_private_method("initialize_pool", method!(initialize, 2))?;
    class.define_private_method("reap_idle", method!(reap, 1))?;
    class.define_private_method(
        "keep_after_fork",
        method!(|this: This| this.keep_after_fork(), 0),
    )?;
    (class.singleton_class()?).define_private_method("reload_all", method!(reload_all, 0))?;
    class.define_alias("then", "with")
}

fn initialize(ruby: &Ruby, this: Value, size: Value, timeout: Option<Value>) -> Result<(), Error> {
    integer::signed(ruby, size)?;
    let size = arguments::positive(ruby, size, "per_ractor")?;
    let timeout = timeout.map_or(Ok(Duration::MAX), duration)?;
    Pool::initialize_in(ruby, &this, size, timeout, block(ruby, "builds an object")?).map(drop)
}

fn with(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let timeout = timeout(ruby, args)?;
    errors::need_block(ruby)?;
    this.with(ruby, timeout, |object| ruby.yield_value(object))?
        .map_err(|reason| refusal(ruby, this, reason))
}

fn checkout(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    this.checkout(ruby, timeout(ruby, args)?)?
        .map_err(|reason| refusal(ruby, this, reason))
}

fn checkin(ruby: &Ruby, this: This, args: &[Value]) -> Result<(), Error> {
    let [force] = Arguments::new(ruby, args, 0..=0)?.keywords(ruby, ["force"])?;
    let force = force.is_some_and(magnus::value::ReprValue::to_bool);
    (this.checkin(ruby, force)? || force)
        .then_some(())
        .ok_or_else(|| not_held(ruby))
}

fn discard(ruby: &Ruby, this: This) -> Result<(), Error> {
    let closer = ruby.block_given().then(|| ruby.block_proc()).transpose()?;
    (this.discard(ruby, closer)?.then_some(())).ok_or_else(|| not_held(ruby))
}

fn shutdown(ruby: &Ruby, this: This) -> Result<(), Error> {
    this.shutdown(ruby, block(ruby, "closes an object")?)
}

fn reload(ruby: &Ruby, this: This) -> Result<(), Error> {
    let closer = block(ruby, "closes an object")?;
    this.reopen(ruby)?;
    this.reap(ruby, Duration::ZERO, closer)
}

fn reload_all(ruby: &Ruby, _: Value) -> Result<(), Error> {
    Pool::reload_all(ruby, block(ruby, "closes an object")?)
}

fn reap(ruby: &Ruby, this: This, seconds: Value) -> Result<(), Error> {
    let age = duration(seconds)?;
    let closer = block(ruby, "closes an object")?;
    if this.is_shut_down(ruby)? {
        return Err(refusal(ruby, this, CheckoutError::ShutDown));
    }
    this.reap(ruby, age, closer)
}

/// `None` if left out. A nil that is given means no limit.
#[inline]
fn timeout(ruby: &Ruby, args: &[Value]) -> Result<Option<Timeout>, Error> {
    (!args.is_empty())
        .then(|| Arguments::new(ruby, args, 0..=0)?.timeout(ruby))
        .transpose()
}

/// As for a timeout, NaN and huge numbers are for ever.
fn duration(time: Value) -> Result<Duration, Error> {
    Ok(match Timeout::seconds(time)? {
        ..=0.0 => Duration::ZERO,
        seconds => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
    })
}

fn block(ruby: &Ruby, purpose: &str) -> Result<Proc, Error> {
    if !ruby.block_given() {
        let message = format!("expected a block that {purpose}");
        return Err(Error::new(ruby.exception_arg_error(), message));
    }
    ruby.block_proc()
}

#[cold]
fn refusal(ruby: &Ruby, this: This, reason: CheckoutError) -> Error {
    match reason {
        CheckoutError::TimedOut => {
            let what = format!(
                "all of this Ractor's objects are in use (per_ractor: {})",
                this.size()
            );
            errors::timed_out(ruby, &what)
        }
        _ => errors::named(
            ruby,
            "ShutdownError",
            "the pool is shut down in this Ractor",
        ),
    }
}

fn not_held(ruby: &Ruby) -> Error {
    errors::named(ruby, "Error", "this fiber has no object checked out")
}
