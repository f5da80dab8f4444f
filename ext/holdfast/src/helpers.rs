//! Calls to and from the private modules and classes of lib/holdfast.

use holdfast::ruby::Timeout;
use magnus::{
    ArgList, Error, Module, Object, RModule, Ruby, TryConvert, Value, function, value::ReprValue,
};

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let deadline = holdfast.define_class("Deadline", ruby.class_object())?;
    deadline.define_singleton_method("seconds", function!(Timeout::seconds, 1))
}

/// Calls `Holdfast::{module}.{method}`. It looks both up each time, so it is for rare paths.
#[cold]
pub fn call<R: TryConvert>(
    ruby: &Ruby,
    module: &str,
    method: &str,
    args: impl ArgList,
) -> Result<R, Error> {
    let holdfast: RModule = ruby.class_object().const_get("Holdfast")?;
    let module: Value = holdfast.const_get(module)?;
    module.funcall(method, args)
}
