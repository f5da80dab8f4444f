//! `Holdfast::Semaphore`.

use holdfast::ruby::{Semaphore, SharedRef, Timeout, define_class, method};
use magnus::{Error, IntoValue, Module, RModule, Ruby, TryConvert, Value, value::ReprValue};

use crate::{arguments::Arguments, errors, integer};

type This<'call> = SharedRef<'call, Semaphore>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Semaphore")?;
    class.define_private_method("initialize", method!(initialize, 1))?;
    class.define_method("acquire", method!(acquire, -1))?;
    class.define_method("try_acquire", method!(try_acquire, -1))?;
    class.define_method("release", method!(release, -1))?;
    class.define_method("reduce_permits", method!(reduce, 1))?;
    class.define_method("drain_permits", method!(|this: This| this.drain(), 0))?;
    class.define_method(
        "available_permits",
        method!(|this: This| this.available(), 0),
    )?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))
}

fn initialize(ruby: &Ruby, this: Value, permits: Value) -> Result<(), Error> {
    SharedRef::initialize(ruby, &this, Semaphore::new(integer::signed(ruby, permits)?)).map(drop)
}

fn acquire(ruby: &Ruby, this: This, args: &[Value]) -> Result<Option<Value>, Error> {
    let args = Arguments::new(ruby, args, 0..=1)?;
    let permits = integer::count(ruby, args.positional.first())?;
    if !this.acquire(ruby, permits, args.timeout(ruby)?)? {
        return Err(errors::timed_out(ruby, "too few permits became available"));
    }
    (ruby.block_given().then(|| lend(ruby, this, permits))).transpose()
}

fn try_acquire(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 0..=2)?;
    let permits = integer::count(ruby, args.positional.first())?;
    let timeout = (args.seconds_at(ruby, 1)?).map_or(Ok(Timeout::ZERO), Timeout::try_convert)?;
    match (this.acquire(ruby, permits, timeout)?, ruby.block_given()) {
        (true, true) => lend(ruby, this, permits),
        (false, true) => Ok(ruby.qnil().as_value()),
        (acquired, false) => Ok(acquired.into_value_with(ruby)),
    }
}

/// Yields, and releases the permits however the block ends.
fn lend(ruby: &Ruby, this: This, permits: u64) -> Result<Value, Error> {
    let outcome = ruby.yield_values(());
    let released = this.release(ruby, permits);
    outcome.and_then(|result| released.map(|()| result))
}

fn release(ruby: &Ruby, this: This, args: &[Value]) -> Result<(), Error> {
    ruby.check_arity(args.len(), 0..=1)?;
    this.release(ruby, integer::count(ruby, args.first())?)
}

fn reduce(ruby: &Ruby, this: This, permits: Value) -> Result<(), Error> {
    this.reduce(ruby, integer::count(ruby, Some(&permits))?)
}
