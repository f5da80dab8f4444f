//! `Holdfast::SizedQueue`.

use holdfast::ruby::{Queue, SharedRef, method};
use magnus::{Error, Module, RClass, RModule, Ruby, Value};

use crate::{
    arguments::{self, Arguments},
    queue::transfer,
};

type This<'call> = SharedRef<'call, Queue>;

pub fn define(holdfast: RModule, queue: RClass) -> Result<(), Error> {
    let class = holdfast.define_class("SizedQueue", queue)?;
    class.define_private_method("initialize", method!(initialize, 1))?;
    class.define_method("push", method!(push, -1))?;
    class.define_method("max", method!(|this: This| this.max(), 0))?;
    class.define_method("max=", method!(set_max, 1))?;
    class.define_alias("<<", "push")?;
    class.define_alias("enq", "push")
}

fn initialize(ruby: &Ruby, this: Value, max: Value) -> Result<(), Error> {
    SharedRef::initialize(
        ruby,
        &this,
        Queue::bounded(arguments::positive(ruby, max, "queue size")?),
    )
    .map(drop)
}

fn push<'call>(
    ruby: &Ruby,
    this: This<'call>,
    args: &[Value],
) -> Result<Option<This<'call>>, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    let (non_block, [seconds, moved]) = (args.flag(1), args.keywords(ruby, ["timeout", "move"])?);
    let timeout = arguments::timeout_unless(ruby, non_block, seconds)?;
    // Told not to wait, `Thread::SizedQueue` says that it is full before it says that it is closed.
    let full = timeout.is_zero() && this.is_closed() && Some(this.len()) >= this.max();
    match !full && this.push(ruby, args.positional[0], transfer(moved), timeout)? {
        false if non_block => Err(Error::new(ruby.exception_thread_error(), "queue full")),
        pushed => Ok(pushed.then_some(this)),
    }
}

fn set_max(ruby: &Ruby, this: This, max: Value) -> Result<Value, Error> {
    this.set_max(arguments::positive(ruby, max, "queue size")?);
    Ok(max)
}
