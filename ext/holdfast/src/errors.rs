//! The errors that lib/holdfast/errors.rb defines.

use magnus::{Error, ExceptionClass, Module, Ruby};

/// An error of the class `Holdfast::{name}`.
#[cold]
pub fn named(ruby: &Ruby, name: &str, message: impl Into<String>) -> Error {
    let holdfast = ruby
        .class_object()
        .const_get::<_, magnus::RModule>("Holdfast");
    match holdfast.and_then(|holdfast| holdfast.const_get::<_, ExceptionClass>(name)) {
        Ok(class) => Error::new(class, message.into()),
        Err(error) => error,
    }
}

#[cold]
pub fn timed_out(ruby: &Ruby, what: &str) -> Error {
    named(ruby, "TimeoutError", format!("timed out: {what}"))
}

/// Fails unless the running method was given a block.
#[inline]
pub fn need_block(ruby: &Ruby) -> Result<(), Error> {
    match ruby.block_given() {
        true => Ok(()),
        false => Err(Error::new(
            ruby.exception_local_jump_error(),
            "no block given (yield)",
        )),
    }
}
