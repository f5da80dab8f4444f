//! `Holdfast::Future`.

use holdfast::ruby::{Future, FutureState, SharedRef, define_class, method};
use magnus::{Error, Exception, Module, RModule, Ruby, Value, value::ReprValue};

use crate::{
    arguments::{self, Arguments},
    queue::transfer,
};

type This<'call> = SharedRef<'call, Future>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Future")?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_private_method("initialize_for_job", method!(initialize_for_job, 0))?;
    class.define_method("fulfill", method!(fulfill, -1))?;
    class.define_method("reject", method!(reject, 1))?;
    class.define_method("cancel", method!(|this: This| this.cancel(), 0))?;
    class.define_method("value", method!(value, -1))?;
    class.define_method("wait", method!(wait, -1))?;
    class.define_method("reason", method!(reason, 0))?;
    class.define_method("resolved?", method!(is_resolved, 0))?;
    class.define_method("fulfilled?", method!(is_fulfilled, 0))?;
    class.define_method("rejected?", method!(is_rejected, 0))?;
    class.define_method("cancelled?", method!(is_cancelled, 0))?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))
}

fn initialize(ruby: &Ruby, this: Value) -> Result<(), Error> {
    SharedRef::initialize(ruby, &this, Future::new()).map(drop)
}

/// The `initialize` of an executor's futures.
fn initialize_for_job(ruby: &Ruby, this: Value) -> Result<(), Error> {
    SharedRef::initialize(ruby, &this, Future::for_this_process()).map(drop)
}

fn fulfill(ruby: &Ruby, this: This, args: &[Value]) -> Result<bool, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let [moved] = args.keywords(ruby, ["move"])?;
    this.fulfill(ruby, args.positional[0], transfer(moved))
}

fn reject(ruby: &Ruby, this: This, error: Value) -> Result<bool, Error> {
    let Some(error) = Exception::from_value(error) else {
        let message = format!(
            "can't reject with {}; give an exception, such as RuntimeError.new(message)",
            error.class()
        );
        return Err(Error::new(ruby.exception_type_error(), message));
    };
    this.reject(ruby, error)
}

fn value(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    this.value(ruby, Arguments::new(ruby, args, 0..=0)?.timeout(ruby)?)
}

fn wait(ruby: &Ruby, this: This, args: &[Value]) -> Result<bool, Error> {
    let seconds = Arguments::new(ruby, args, 0..=1)?.seconds_at(ruby, 0)?;
    this.wait(ruby, arguments::timeout(seconds)?)
}

fn reason(ruby: &Ruby, this: This) -> Result<Option<Exception>, Error> {
    this.reason(ruby)
}

fn is_resolved(this: This) -> bool {
    this.state() != FutureState::Pending
}

fn is_fulfilled(this: This) -> bool {
    this.state() == FutureState::Fulfilled
}

fn is_rejected(this: This) -> bool {
    this.state() == FutureState::Rejected
}

fn is_cancelled(this: This) -> bool {
    this.state() == FutureState::Cancelled
}
