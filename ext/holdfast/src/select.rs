//! `Holdfast.select`.

use holdfast::ruby::{Queue, Shared};
use magnus::{Error, Object, RModule, Ruby, TryConvert, Value, function};

use crate::arguments::Arguments;

pub fn define(holdfast: RModule) -> Result<(), Error> {
    holdfast.define_singleton_method("select", function!(select, -1))
}

fn select(ruby: &Ruby, args: &[Value]) -> Result<Option<(Shared<Queue>, Value)>, Error> {
    if args.is_empty() || args.len() == 1 && magnus::RHash::from_value(args[0]).is_some() {
        return Err(Error::new(
            ruby.exception_arg_error(),
            "specify at least one queue",
        ));
    }
    let args = Arguments::new(ruby, args, 1..=usize::MAX)?;
    // They can be on the heap here, since the arguments keep them alive and pinned.
    let queues = args
        .positional
        .iter()
        .map(|&queue| Shared::try_convert(queue));
    let queues = queues.collect::<Result<Vec<_>, _>>()?;
    let selected = holdfast::ruby::select(ruby, &queues, args.timeout(ruby)?)?;
    Ok(selected.ok().map(|(index, item)| (queues[index], item)))
}
