//! Reads and writes a Time's state, as `Time#initialize_copy` does.
//!
//! No call of Ruby's tells a local Time from one with a fixed offset, or keeps its zone object. So
//! this reads a struct that Ruby doesn't promise, and is used only if that proves true at load.

use std::{
    ptr::null_mut,
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};

use magnus::{Error, RArray, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::{VALUE, rb_data_type_t};

use crate::ruby::vm::{layout, raw};

/// The nanoseconds since the epoch, the year, the part of a second, the offset and the zone.
const OBJECTS: usize = 5;
/// The bit fields that follow them: the calendar, and the kind of zone.
const BYTES: usize = 6;

/// Ruby's `struct time_object`.
#[repr(C, packed)]
struct Fields {
    objects: [VALUE; OBJECTS],
    bits: [u8; BYTES],
}

/// The objects, and then the bits as an Integer.
pub(crate) type State = [VALUE; OBJECTS + 1];

/// Null unless the layout is known. Relaxed: it is set at load, and points to a constant.
static DATA_TYPE: AtomicPtr<rb_data_type_t> = AtomicPtr::new(null_mut());

pub(super) fn install(ruby: &Ruby) -> Result<(), Error> {
    let samples: RArray = ruby.eval(
        "[::Time.at(1, 5, :nsec).localtime(3600), ::Time.at(1 << 30).utc, ::Time.at(1 << 31)].each(&:year)",
    )?;
    let first: Value = samples.entry(0)?;
    let [instant, year, part, offset] = [1_000_000_005, 1970, 5, 3600].map(raw::fixnum);
    // SAFETY: a Time is typed data, and each Ruby's has these five words or others in their place.
    let objects = unsafe {
        DATA_TYPE.store(layout::data_type(first.as_raw()).cast_mut(), Relaxed);
        (*fields(first.as_raw())).objects
    };
    let is_copied = |time: Value| -> Result<bool, Error> {
        // SAFETY: the words are where they should be, and `protect` lets Ruby raise.
        let copy = raw::protect(|| unsafe {
            let copy = rb_sys::rb_obj_alloc(rb_sys::rb_cTime);
            restore(copy, &state(time.as_raw()));
            raw::value(copy)
        })?;
        let answer = |time: Value, name| time.funcall::<_, _, Value>(name, ());
        (["to_a", "to_r", "utc?", "utc_offset"].into_iter()).try_fold(true, |same, name| {
            Ok(same && answer(copy, name)?.equal(answer(time, name)?)?)
        })
    };
    let is_known = objects == [instant, year, part, offset, raw::NIL]
        && (samples.into_iter()).all(|time| is_copied(time).unwrap_or(false));
    if !is_known {
        DATA_TYPE.store(null_mut(), Relaxed);
    }
    Ok(())
}

/// Whether `object` is a Time whose [`state`] can be read.
///
/// # Safety
///
/// It is live.
#[inline]
pub(crate) unsafe fn is_readable(object: VALUE) -> bool {
    let data_type = DATA_TYPE.load(Relaxed);
    // SAFETY: the caller's promise.
    !data_type.is_null() && unsafe { raw::has_data_type(object, data_type) }
}

/// # Safety
///
/// `time` is pinned and [readable](is_readable).
#[inline]
unsafe fn fields(time: VALUE) -> *mut Fields {
    // SAFETY: the caller's promise. The type matches, so nothing is raised.
    unsafe { rb_sys::rb_check_typeddata(time, DATA_TYPE.load(Relaxed)).cast() }
}

/// # Safety
///
/// `time` is pinned and [readable](is_readable). The caller pins the state before any safepoint.
#[inline]
pub(crate) unsafe fn state(time: VALUE) -> State {
    // SAFETY: the caller's promise.
    let Fields { objects, bits } = unsafe { fields(time).read() };
    let mut number = [0; 8];
    number[..BYTES].copy_from_slice(&bits);
    let mut state = [raw::fixnum(usize::from_le_bytes(number)); OBJECTS + 1];
    state[..OBJECTS].copy_from_slice(&{ objects });
    state
}

/// # Safety
///
/// `time` is pinned and [readable](is_readable). `state` is a Time's, or a pinned copy of one.
/// The caller has the GVL and lets Ruby raise.
#[inline]
pub(crate) unsafe fn restore(time: VALUE, state: &State) {
    let [objects @ .., number] = *state;
    let mut bits = [0; BYTES];
    bits.copy_from_slice(&raw::from_fixnum(number).to_le_bytes()[..BYTES]);
    // SAFETY: the caller's promise. A Time that isn't frozen is this Ractor's alone.
    unsafe {
        rb_sys::rb_check_frozen(time);
        fields(time).write(Fields { objects, bits });
        for object in objects.into_iter().filter(|&it| raw::is_heap(it)) {
            rb_sys::rb_gc_writebarrier(time, object);
        }
    }
}
