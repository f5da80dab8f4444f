//! Arguments that must be Integers, with concurrent-ruby's errors. Nothing is converted.

use magnus::{Error, Fixnum, Integer, Ruby, Value, value::ReprValue};

#[inline]
pub fn signed(ruby: &Ruby, value: Value) -> Result<i64, Error> {
    match Fixnum::from_value(value) {
        Some(small) => Ok(small.to_i64()),
        None => large(ruby, value),
    }
}

/// A count of zero or more, which is 1 if left out.
#[inline]
pub fn count(ruby: &Ruby, value: Option<&Value>) -> Result<u64, Error> {
    let count = value.map_or(Ok(1), |&value| signed(ruby, value))?;
    u64::try_from(count).map_err(|_| {
        let message = format!("expected a count of zero or more, not {count}");
        Error::new(ruby.exception_arg_error(), message)
    })
}

#[cold]
fn large(ruby: &Ruby, value: Value) -> Result<i64, Error> {
    let Some(integer) = Integer::from_value(value) else {
        let message = format!("expected an Integer, not {}", value.class().inspect());
        return Err(Error::new(ruby.exception_arg_error(), message));
    };
    integer.to_i64().map_err(|_| {
        let message = "expected an Integer that fits in 64 bits";
        Error::new(ruby.exception_range_error(), message)
    })
}
