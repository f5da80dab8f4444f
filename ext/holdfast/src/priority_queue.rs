//! `Holdfast::PriorityQueue`.

use std::time::Duration;

use holdfast::{
    containers::Priority,
    ruby::{Queue, Shared},
};
use magnus::{
    Error, Float, Integer, Module, RClass, RModule, Ruby, TryConvert, Value, method,
    value::ReprValue,
};

use crate::{
    arguments::Arguments,
    queue::{initialize_as, transfer},
};

type This = Shared<Queue>;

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

fn push(ruby: &Ruby, this: This, args: &[Value]) -> Result<This, Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let [rank, seconds, moved] = args.keywords(ruby, ["priority", "delay", "move"])?;
    let rank = rank.map_or(Ok(Priority::default()), |rank| priority(ruby, rank))?;
    let seconds = seconds.map_or(Ok(0.0), |seconds| number(ruby, seconds, "delay"))?;
    let delay = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    this.push_with_priority(ruby, args.positional[0], transfer(moved), rank, delay)?;
    Ok(this)
}

fn priority(ruby: &Ruby, priority: Value) -> Result<Priority, Error> {
    match Integer::from_value(priority) {
        Some(integer) => integer.to_i64().map(Priority::from),
        None => Ok(Priority::from_f64(number(ruby, priority, "priority")?).unwrap_or_default()),
    }
}

/// Any real number but NaN. `what` names it in the error.
fn number(ruby: &Ruby, value: Value, what: &str) -> Result<f64, Error> {
    if Float::from_value(value).is_none() && !value.is_kind_of(ruby.class_numeric()) {
        return Err(Error::new(
            ruby.exception_type_error(),
            format!("{what} must be a number"),
        ));
    }
    let number = Some(f64::try_convert(value)?).filter(|number| !number.is_nan());
    number.ok_or_else(|| {
        Error::new(
            ruby.exception_arg_error(),
            format!("{what} must not be NaN"),
        )
    })
}
