//! Calls to and from the private modules and classes of lib/holdfast.

use holdfast::ruby::{Timeout, block_to_call, is_shareable, method};
use magnus::{
    ArgList, Error, Module, Object, RModule, Ruby, TryConvert, Value,
    block::Proc,
    rb_sys::{AsRawValue, FromRawValue},
    value::ReprValue,
};

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    fn seconds(_: Value, time: Value) -> Result<f64, Error> {
        Timeout::seconds(time)
    }
    fn judge(_: Value, object: Value) -> Result<bool, Error> {
        is_shareable(object)
    }
    fn class_of(_: Value, object: Value) -> Value {
        // SAFETY: the object is live, and this call only reads it. The result is its class.
        unsafe { Value::from_raw(rb_sys::rb_obj_class(object.as_raw())) }
    }
    fn to_call(ruby: &Ruby, _: Value, block: Proc) -> Result<Proc, Error> {
        block_to_call(ruby, block)
    }
    let kept_block = holdfast.define_class("KeptBlock", ruby.class_object())?;
    kept_block.define_singleton_method("to_call", method!(to_call, 1))?;
    kept_block.define_singleton_method("shareable?", method!(judge, 1))?;
    kept_block.define_singleton_method("class_of", method!(class_of, 1))?;
    let deadline = holdfast.define_class("Deadline", ruby.class_object())?;
    deadline.define_singleton_method("seconds", method!(seconds, 1))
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
