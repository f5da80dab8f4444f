//! `Holdfast::Atom`.

use holdfast::ruby::{Atom, SharedRef, define_class, method, unfrozen_copy};
use magnus::{Error, Module, RModule, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};

use crate::{
    arguments::Arguments,
    errors::{self, need_block},
    lost_writes,
};

type This<'call> = SharedRef<'call, Atom>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Atom")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("value", method!(get, 0))?;
    class.define_method("value=", method!(set, 1))?;
    class.define_method("get_and_set", method!(get_and_set, 1))?;
    class.define_method("compare_and_set", method!(compare_and_set, 2))?;
    class.define_method("update", method!(update, 0))?;
    class.define_method("edit", method!(edit, 0))?;
    class.define_method("try_update", method!(try_update, 0))?;
    class.define_method("try_update!", method!(try_update_or_raise, 0))?;
    class.define_method("wait_until", method!(wait_until, -1))?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))?;
    for (alias, name) in [
        ("get", "value"),
        ("set", "value="),
        ("swap", "get_and_set"),
        ("compare_and_swap", "compare_and_set"),
    ] {
        class.define_alias(alias, name)?;
    }
    Ok(())
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    ruby.check_arity(args.len(), 0..=1)?;
    let atom = SharedRef::initialize(ruby, &this, Atom::new())?;
    args.iter()
        .try_for_each(|&value| atom.set(ruby, value).map(drop))
}

#[inline]
fn get(ruby: &Ruby, this: This) -> Result<Value, Error> {
    let value = this.try_get(ruby)?;
    if value.is_nil() {
        lost_writes::missed(this.as_value(), this.as_value());
    }
    Ok(value)
}

fn set(ruby: &Ruby, this: This, value: Value) -> Result<Value, Error> {
    let stored = this.set(ruby, value)?;
    if stored.as_raw() != value.as_raw() {
        lost_writes::copied(ruby, this.as_value(), this.as_value(), value)?;
    }
    Ok(stored)
}

fn get_and_set(ruby: &Ruby, this: This, value: Value) -> Result<Value, Error> {
    this.get_and_set(ruby, value)
}

fn compare_and_set(ruby: &Ruby, this: This, expected: Value, new: Value) -> Result<bool, Error> {
    this.compare_and_set(ruby, expected, new)
}

fn update(ruby: &Ruby, this: This) -> Result<Value, Error> {
    loop {
        if let Some(stored) = try_update(ruby, this)? {
            return Ok(stored);
        }
    }
}

fn edit(ruby: &Ruby, this: This) -> Result<Value, Error> {
    need_block(ruby)?;
    let change = |old| {
        let copy = unfrozen_copy(ruby, old)?;
        ruby.yield_value(copy).map(|_: Value| copy)
    };
    loop {
        if let Some(stored) = this.try_update(ruby, change)? {
            return Ok(stored);
        }
    }
}

fn try_update(ruby: &Ruby, this: This) -> Result<Option<Value>, Error> {
    need_block(ruby)?;
    this.try_update(ruby, |old| ruby.yield_value(old))
}

fn try_update_or_raise(ruby: &Ruby, this: This) -> Result<Value, Error> {
    let message = "the value was replaced while the block ran";
    try_update(ruby, this)?.ok_or_else(|| errors::named(ruby, "ConcurrentUpdateError", message))
}

fn wait_until(ruby: &Ruby, this: This, args: &[Value]) -> Result<Option<Value>, Error> {
    let timeout = Arguments::new(ruby, args, 0..=0)?.timeout(ruby)?;
    need_block(ruby)?;
    this.wait_until(ruby, timeout, |value| {
        ruby.yield_value(value)
            .map(|verdict: Value| verdict.to_bool())
    })
}
