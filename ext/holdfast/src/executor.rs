//! The two classes of lib/holdfast/executor.rb that need something from here.

use std::sync::OnceLock;

use holdfast::ruby::define_class;
use magnus::{
    Error, Module, RClass, RModule, Ruby, Value,
    value::{Opaque, ReprValue},
};

/// A class that is defined from C is never collected or moved.
static NESTED_FUTURE: OnceLock<Opaque<RClass>> = OnceLock::new();

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    // It takes only how a container is shared, and never copied.
    let executor = define_class(ruby, holdfast, "Executor")?;
    let nested = executor.define_class("NestedFuture", holdfast.const_get("Future")?)?;
    NESTED_FUTURE.get_or_init(|| nested.into());
    Ok(())
}

/// Has the jobs of the nested futures among `sources` run, since the caller may be their only worker.
#[inline]
pub fn need_jobs(ruby: &Ruby, sources: &[Value]) -> Result<(), Error> {
    let Some(&nested) = NESTED_FUTURE.get() else {
        return Ok(());
    };
    (sources.iter())
        .filter(|source| source.is_kind_of(ruby.get_inner(nested)))
        .try_for_each(|source| source.funcall::<_, _, Value>("need_job", ()).map(drop))
}
