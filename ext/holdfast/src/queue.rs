//! `Holdfast::Queue`.

use holdfast::{
    containers::PopError,
    ruby::{Queue, SharedRef, Timeout, Transfer, define_class, method},
};
use magnus::{
    Error, Module, RArray, RClass, RModule, Ruby, TryConvert, Value,
    rb_sys::{AsRawValue, FromRawValue, protect},
    value::ReprValue,
};

use crate::arguments::{self, Arguments};

type This<'call> = SharedRef<'call, Queue>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<RClass, Error> {
    let class = define_class(ruby, holdfast, "Queue")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("push", method!(push, -1))?;
    class.define_method("pop", method!(pop, -1))?;
    class.define_method("push_all", method!(push_all, -1))?;
    class.define_method("pop_many", method!(pop_many, -1))?;
    class.define_method(
        "peek",
        method!(|ruby: &Ruby, this: This| this.peek(ruby), 0),
    )?;
    class.define_method(
        "to_a",
        method!(|ruby: &Ruby, this: This| this.to_a(ruby), 0),
    )?;
    class.define_method("close", method!(close, 0))?;
    class.define_method("clear", method!(clear, 0))?;
    class.define_method("closed?", method!(|this: This| this.is_closed(), 0))?;
    class.define_method("empty?", method!(|this: This| this.is_empty(), 0))?;
    class.define_method("length", method!(|this: This| this.len(), 0))?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))?;
    for (alias, name) in [
        ("<<", "push"),
        ("enq", "push"),
        ("shift", "pop"),
        ("deq", "pop"),
        ("size", "length"),
    ] {
        class.define_alias(alias, name)?;
    }
    Ok(class)
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    initialize_as(ruby, this, args, Queue::unbounded)
}

/// `initialize(items = nil)`.
pub fn initialize_as(
    ruby: &Ruby,
    this: Value,
    args: &[Value],
    make: fn() -> Queue,
) -> Result<(), Error> {
    ruby.check_arity(args.len(), 0..=1)?;
    let items = args.first().copied().map(to_array).transpose()?;
    let queue = SharedRef::initialize(ruby, &this, make())?;
    items
        .map_or(Ok(0), |items| queue.push_all(ruby, items, Timeout::NONE))
        .map(drop)
}

fn push<'call>(ruby: &Ruby, this: This<'call>, args: &[Value]) -> Result<This<'call>, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let [moved] = args.keywords(ruby, ["move"])?;
    this.push(ruby, args.positional[0], transfer(moved), Timeout::NONE)?;
    Ok(this)
}

/// What the `move:` keyword asks for.
#[inline]
pub fn transfer(moved: Option<Value>) -> Transfer {
    if moved.is_some_and(|moved| moved.to_bool()) {
        Transfer::Move
    } else {
        Transfer::Copy
    }
}

fn pop(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 0..=1)?;
    let (non_block, [seconds]) = (args.flag(0), args.keywords(ruby, ["timeout"])?);
    match this.pop(ruby, arguments::timeout_unless(ruby, non_block, seconds)?)? {
        Ok(item) => Ok(item),
        Err(reason) => no_item(ruby, reason, non_block),
    }
}

#[cold]
fn no_item(ruby: &Ruby, reason: PopError, non_block: bool) -> Result<Value, Error> {
    match reason {
        _ if non_block => Err(Error::new(ruby.exception_thread_error(), "queue empty")),
        _ if !ruby.block_given() => Ok(ruby.qnil().as_value()),
        PopError::Empty => ruby.yield_value(ruby.sym_new("timeout")),
        PopError::Closed => ruby.yield_value(ruby.sym_new("closed")),
    }
}

fn push_all(ruby: &Ruby, this: This, args: &[Value]) -> Result<usize, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let timeout = args.timeout(ruby)?;
    this.push_all(ruby, to_array(args.positional[0])?, timeout)
}

fn pop_many(ruby: &Ruby, this: This, args: &[Value]) -> Result<RArray, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let max = arguments::positive(ruby, args.positional[0], "max")?;
    this.pop_many(ruby, max, args.timeout(ruby)?)
}

fn close(this: This) -> This {
    this.close();
    this
}

fn clear(this: This) -> This {
    this.clear();
    this
}

/// Converts with `to_a`, as `Thread::Queue.new` does.
fn to_array(items: Value) -> Result<RArray, Error> {
    if let Some(array) = RArray::from_value(items) {
        return Ok(array);
    }
    let (kind, name) = (rb_sys::ruby_value_type::RUBY_T_ARRAY as _, c"Array");
    // SAFETY: the object is live, we have the GVL, and `protect` lets Ruby raise.
    let array = unsafe {
        Value::from_raw(protect(|| {
            rb_sys::rb_convert_type(items.as_raw(), kind, name.as_ptr(), c"to_a".as_ptr())
        })?)
    };
    RArray::try_convert(array)
}
