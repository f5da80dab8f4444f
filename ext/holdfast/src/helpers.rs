//! Calls into the private modules and classes of lib/holdfast.

use magnus::{ArgList, Error, Module, RModule, Ruby, TryConvert, Value, value::ReprValue};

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
