//! Notices when a program goes on with the object that it assigned, where a container has stored a copy.
//!
//! Ruby makes the value of `map[key] = value` the caller's own object, whatever the method returns.

use std::cell::Cell;

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use crate::helpers;

/// A container, a key and a line of the program. They are only ever compared.
type Access = (VALUE, VALUE, std::ffi::c_int);

thread_local!(static LAST_MISS: Cell<Access> = const { Cell::new((0, 0, 0)) });

/// The fiber's variable for the last assignment that it made to a map with a default block.
const LAST_ASSIGNED: &str = "__holdfast_assigned__";

fn access(container: Value, key: Value) -> Access {
    // SAFETY: a `Value` proves that we have the GVL, and it only reads the current frame.
    (container.as_raw(), key.as_raw(), unsafe {
        rb_sys::rb_sourceline()
    })
}

/// Notes a read that found nothing, which may be the first half of an `||=`. Never inlined, so that the
/// thread-local's address isn't reused across a Ruby call.
#[inline(never)]
pub fn missed(container: Value, key: Value) {
    LAST_MISS.set(access(container, key));
}

/// Follows an assignment that stored a copy of `value`. Never inlined, like [`missed`].
#[inline(never)]
pub fn copied(ruby: &Ruby, container: Value, key: Value, value: Value) -> Result<(), Error> {
    let miss = LAST_MISS.take();
    if (miss.0, miss.1) != (container.as_raw(), key.as_raw()) || miss != access(container, key) {
        return Ok(());
    }
    helpers::call::<Value>(ruby, "LostWrites", "check", (container, value)).map(drop)
}

/// Notes what a default block may be about to return.
#[cold]
pub fn assigned(ruby: &Ruby, key: Value, value: Value) -> Result<(), Error> {
    (ruby.thread_current()).local_aset(LAST_ASSIGNED, fingerprint(key, value))
}

/// Whether the `result` of the default block for `key` is the object that it [`assigned`] to that key.
pub fn was_assigned(ruby: &Ruby, key: Value, result: Value) -> Result<bool, Error> {
    if rb_sys::SPECIAL_CONST_P(result.as_raw()) {
        return Ok(false);
    }
    let assigned: Option<i64> = ruby.thread_current().local_aref(LAST_ASSIGNED)?;
    if assigned.is_some() {
        ruby.thread_current().local_aset(LAST_ASSIGNED, ())?;
    }
    Ok(assigned == Some(fingerprint(key, result)))
}

/// A small Integer, so that it keeps neither object alive.
fn fingerprint(key: Value, value: Value) -> i64 {
    (key.as_raw().wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ value.as_raw()) as i64 >> 2
}
