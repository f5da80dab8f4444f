//! `Holdfast::Counter`.

use holdfast::ruby::{Counter, SharedRef, define_class, method};
use magnus::{Error, Module, RModule, Ruby, Value};

use crate::integer;

type This<'call> = SharedRef<'call, Counter>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Counter")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("value", method!(|this: This| this.get(), 0))?;
    class.define_method("value=", method!(set, 1))?;
    class.define_method("increment", method!(increment, -1))?;
    class.define_method("decrement", method!(decrement, -1))?;
    class.define_method("compare_and_set", method!(compare_and_set, 2))?;
    class.define_alias("up", "increment")?;
    class.define_alias("down", "decrement")
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    let initial = optional(ruby, args, 0)?;
    SharedRef::initialize(ruby, &this, Counter::new(initial)).map(drop)
}

fn set(ruby: &Ruby, this: This, value: Value) -> Result<Value, Error> {
    this.set(integer::signed(ruby, value)?);
    Ok(value)
}

fn increment(ruby: &Ruby, this: This, args: &[Value]) -> Result<i64, Error> {
    change(ruby, this, optional(ruby, args, 1)?, i64::checked_add)
}

fn decrement(ruby: &Ruby, this: This, args: &[Value]) -> Result<i64, Error> {
    change(ruby, this, optional(ruby, args, 1)?, i64::checked_sub)
}

fn compare_and_set(ruby: &Ruby, this: This, expected: Value, new: Value) -> Result<bool, Error> {
    let (expected, new) = (
        integer::signed(ruby, expected)?,
        integer::signed(ruby, new)?,
    );
    Ok(this.compare_exchange(expected, new).is_ok())
}

#[inline]
fn change(
    ruby: &Ruby,
    this: This,
    delta: i64,
    apply: impl Fn(i64, i64) -> Option<i64>,
) -> Result<i64, Error> {
    let (Ok(old) | Err(old)) = this.update(|old| apply(old, delta));
    apply(old, delta).ok_or_else(|| {
        let message = format!("a Counter at {old} can't change that much: it has 64 bits");
        Error::new(ruby.exception_range_error(), message)
    })
}

#[inline]
fn optional(ruby: &Ruby, args: &[Value], default: i64) -> Result<i64, Error> {
    match *args {
        [] => Ok(default),
        [value] => integer::signed(ruby, value),
        _ => ruby.check_arity(args.len(), 0..=1).map(|()| default),
    }
}
