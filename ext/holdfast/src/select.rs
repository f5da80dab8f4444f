//! `Holdfast.select`.

use holdfast::ruby::method;
use magnus::{Error, Object, RModule, Ruby, Value};

use crate::{arguments::Arguments, executor};

pub fn define(holdfast: RModule) -> Result<(), Error> {
    holdfast.define_singleton_method("select", method!(select, -1))
}

fn select(ruby: &Ruby, _: Value, args: &[Value]) -> Result<Option<(Value, Value)>, Error> {
    if args.is_empty() || args.len() == 1 && magnus::RHash::from_value(args[0]).is_some() {
        return Err(Error::new(
            ruby.exception_arg_error(),
            "specify at least one queue or future",
        ));
    }
    let args = Arguments::new(ruby, args, 1..=usize::MAX)?;
    let timeout = args.timeout(ruby)?;
    executor::need_jobs(ruby, args.positional)?;
    Ok(holdfast::ruby::select_any(ruby, args.positional, timeout)?.ok())
}
