//! `Holdfast::PriorityQueue`.

use std::time::Duration;

use holdfast::{
    containers::Priority,
    ruby::{Queue, SharedRef, Timeout, method},
};
use magnus::{
    Error, Float, Integer, Module, RClass, RModule, Ruby, TryConvert, Value, value::ReprValue,
};

use crate::{
    arguments::Arguments,
    queue::{initialize_as, transfer},
};

type This<'call> = SharedRef<'call, Queue>;

pub fn define(holdfast: RModule, queue: RClass) -> Result<(), Error> {
    let class = holdfast.define_class("PriorityQueue", queue)?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("push", method!(push, -1))?;
    class.define_alias("<<", "push")?;
    class.define_alias("enq", "push")
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    initialize_as(ruby, this, args, Queue::with_priorities)
}

fn push<'call>(ruby: &Ruby, this: This<'call>, args: &[Value]) -> Result<This<'call>, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let [rank, seconds, moved] = args.keywords(ruby, ["priority", "delay", "move"])?;
    let rank = rank.map_or(Ok(Priority::default()), |rank| priority(ruby, rank))?;
    let seconds = seconds.map_or(Ok(0.0), |seconds| delay(ruby, seconds))?;
    let delay = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    this.push_with_priority(ruby, args.positional[0], transfer(moved), rank, delay)?;
    Ok(this)
}

fn priority(ruby: &Ruby, priority: Value) -> Result<Priority, Error> {
    if let Some(integer) = Integer::from_value(priority) {
        return integer.to_i64().map(Priority::from);
    }
    if !is_number(ruby, priority) {
        return Err(not_a_number(ruby, "priority"));
    }
    Priority::from_f64(f64::try_convert(priority)?).ok_or_else(|| nan(ruby, "priority"))
}

/// It takes what `sleep` does. A Time has `to_f` too, but would be taken for decades.
fn delay(ruby: &Ruby, delay: Value) -> Result<f64, Error> {
    if !is_number(ruby, delay) && !delay.respond_to("divmod", true)? {
        return Err(not_a_number(ruby, "delay"));
    }
    let seconds = Some(Timeout::seconds(delay)?).filter(|seconds| !seconds.is_nan());
    seconds.ok_or_else(|| nan(ruby, "delay"))
}

fn is_number(ruby: &Ruby, value: Value) -> bool {
    Float::from_value(value).is_some() || value.is_kind_of(ruby.class_numeric())
}

fn not_a_number(ruby: &Ruby, what: &str) -> Error {
    Error::new(
        ruby.exception_type_error(),
        format!("{what} must be a number"),
    )
}

fn nan(ruby: &Ruby, what: &str) -> Error {
    Error::new(
        ruby.exception_arg_error(),
        format!("{what} must not be NaN"),
    )
}
