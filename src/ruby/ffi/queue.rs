//! The table's entries for queues and parcels. `holdfast.h` says what each asks of its caller.

use std::{
    ffi::{CStr, c_char, c_int},
    panic::{AssertUnwindSafe, catch_unwind},
};

use magnus::{Error, Ruby, TryConvert, rb_sys::AsRawValue};
use rb_sys::VALUE;

use crate::{
    containers::{PopError, PushError},
    portable::{self, Reader, Token},
    ruby::{
        containers::{
            queue::{Queue, RootedItem},
            shared::Shared,
        },
        gc::native_ref::NativeRef,
        vm::raw,
        wait::timeout::Timeout,
    },
    wait::Deadline,
};

/// `holdfast_status`. It is an integer, since a later table may return one that we don't know.
pub(crate) mod status {
    use std::ffi::c_int;

    pub(crate) const OK: c_int = 0;
    pub(crate) const TIMEOUT: c_int = 1;
    pub(crate) const CLOSED: c_int = 2;
    pub(crate) const BAD_PARCEL: c_int = 3;
    pub(crate) const HAS_GVL: c_int = 4;
}

/// What a failed pop leaves.
const NO_PARCEL: &CStr = c"the parcel is NULL";

/// `holdfast_queue`. Only the copy of the crate that made one knows what it points at.
#[repr(C)]
pub(crate) struct RawQueue([u8; 0]);

/// `holdfast_parcel`, likewise.
#[repr(C)]
pub(crate) struct RawParcel([u8; 0]);

pub(super) unsafe extern "C" fn open(queue: VALUE) -> *mut RawQueue {
    // SAFETY: the caller has the GVL and a live value, and lets us raise.
    unsafe {
        raising(|ruby| {
            let native_ref = Shared::<Queue>::try_convert(raw::value(queue))?.open(ruby)?;
            Ok(Box::into_raw(Box::new(native_ref)).cast())
        })
    }
}

pub(super) unsafe extern "C" fn release(queue: *mut RawQueue) {
    if !queue.is_null() {
        // SAFETY: it is from `open`, and nobody uses it again.
        drop(unsafe { Box::from_raw(queue.cast::<NativeRef<Queue>>()) });
    }
}

pub(super) unsafe extern "C" fn close(queue: *mut RawQueue) {
    // SAFETY: it is an open handle.
    unsafe { native_ref(queue) }.close();
}

pub(super) unsafe extern "C" fn push(
    queue: *mut RawQueue,
    bytes: *const u8,
    len: usize,
    seconds: f64,
) -> c_int {
    // SAFETY: the caller passes an open handle and `len` bytes, which we validate.
    unsafe {
        let bytes = slice(bytes, len);
        match portable::validate(bytes) {
            Ok(()) => insert(
                native_ref(queue),
                &mut Some(RootedItem::from_portable(bytes)),
                seconds,
            ),
            Err(_) => status::BAD_PARCEL,
        }
    }
}

pub(super) unsafe extern "C" fn push_string(
    queue: *mut RawQueue,
    bytes: *const u8,
    len: usize,
    is_binary: c_int,
    seconds: f64,
) -> c_int {
    if bytes.is_null() && len > 0 {
        return status::BAD_PARCEL;
    }
    // SAFETY: the caller passes an open handle and `len` bytes.
    unsafe {
        let token = match is_binary {
            0 => Token::Text(slice(bytes, len)),
            _ => Token::Binary(slice(bytes, len)),
        };
        let mut out = Vec::new();
        match portable::write(&mut out, token) {
            Ok(()) => push(queue, out.as_ptr(), out.len(), seconds),
            Err(_) => status::BAD_PARCEL,
        }
    }
}

pub(super) unsafe extern "C" fn push_parcel(
    queue: *mut RawQueue,
    parcel: *mut RawParcel,
    seconds: f64,
) -> c_int {
    // SAFETY: the caller passes an open handle and a parcel of its own, which it gives up on success.
    unsafe {
        let Some(held) = parcel.cast::<Slot>().as_mut() else {
            return status::BAD_PARCEL;
        };
        let status = insert(native_ref(queue), held, seconds);
        if status == status::OK {
            parcel_free(parcel);
        }
        status
    }
}

pub(super) unsafe extern "C" fn pop(
    queue: *mut RawQueue,
    parcel: *mut *mut RawParcel,
    seconds: f64,
) -> c_int {
    // SAFETY: it is an open handle.
    let queue = unsafe { native_ref(queue) };
    let mut popped = std::ptr::null_mut();
    let status = patiently(seconds, |deadline| match queue.pop(deadline) {
        Ok(held) => {
            popped = export(held);
            status::OK
        }
        Err(PopError::Empty) => status::TIMEOUT,
        Err(PopError::Closed) => status::CLOSED,
    });
    // SAFETY: the caller passes somewhere to write.
    unsafe { parcel.write(popped) };
    status
}

pub(super) unsafe extern "C" fn parcel_check(bytes: *const u8, len: usize) -> *const c_char {
    // SAFETY: the caller passes `len` bytes.
    let flaw = portable::validate(unsafe { slice(bytes, len) }).err();
    flaw.map_or(std::ptr::null(), |flaw| flaw.message().as_ptr())
}

pub(super) unsafe extern "C" fn parcel_read(
    parcel: *const RawParcel,
    bytes: *mut *const u8,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: the caller passes a live parcel or null, and somewhere to write.
    unsafe { answer(portable(parcel), bytes, len) }
}

pub(super) unsafe extern "C" fn parcel_read_string(
    parcel: *const RawParcel,
    bytes: *mut *const u8,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: the caller passes a live parcel or null.
    let portable = unsafe { portable(parcel) };
    let string = portable.and_then(|portable| match Reader(portable).token() {
        Ok(Token::Text(string) | Token::Binary(string) | Token::Symbol(string)) => Ok(string),
        _ => Err(c"the parcel is neither a String nor a Symbol"),
    });
    // SAFETY: the caller passes somewhere to write.
    unsafe { answer(string, bytes, len) }
}

pub(super) unsafe extern "C" fn parcel_from_value(value: VALUE) -> *mut RawParcel {
    // SAFETY: the caller has the GVL and a live value, and lets us raise.
    unsafe { raising(|ruby| RootedItem::from_value(ruby, raw::value(value)).map(export)) }
}

pub(super) unsafe extern "C" fn parcel_into_value(parcel: *mut RawParcel) -> VALUE {
    // SAFETY: the caller has the GVL, lets us raise, and gives up a live parcel.
    unsafe {
        raising(|ruby| {
            if parcel.is_null() {
                return Err(Error::new(
                    ruby.exception_arg_error(),
                    NO_PARCEL.to_string_lossy(),
                ));
            }
            let held = Box::from_raw(parcel.cast::<Slot>()).expect("it has not been pushed");
            Ok(held.into_value(ruby)?.as_raw())
        })
    }
}

pub(super) unsafe extern "C" fn parcel_free(parcel: *mut RawParcel) {
    if !parcel.is_null() {
        // SAFETY: it is from `export`, and nobody uses it again.
        drop(unsafe { Box::from_raw(parcel.cast::<Slot>()) });
    }
}

/// What a `holdfast_parcel *` points at. It is empty only in the middle of a push.
type Slot = Option<RootedItem>;

fn export(held: RootedItem) -> *mut RawParcel {
    Box::<Slot>::into_raw(Box::new(Some(held))).cast()
}

/// On failure the item stays in `slot`.
#[inline]
fn insert(queue: &NativeRef<Queue>, slot: &mut Slot, seconds: f64) -> c_int {
    patiently(seconds, |deadline| {
        let (status, held) = match queue.push(slot.take().expect("it is there"), deadline) {
            Ok(()) => return status::OK,
            Err(PushError::Full(held)) => (status::TIMEOUT, held),
            Err(PushError::Closed(held)) => (status::CLOSED, held),
        };
        *slot = Some(held);
        status
    })
}

/// Tries at once, and then waits, unless that would stop every GC and the caller's whole Ractor.
#[inline]
fn patiently(seconds: f64, mut attempt: impl FnMut(Deadline) -> c_int) -> c_int {
    // Every Ruby exports it, though before 4.0 no public header has it.
    unsafe extern "C" {
        fn ruby_thread_has_gvl_p() -> c_int;
    }
    match attempt(Deadline::Now) {
        status::TIMEOUT if seconds > 0.0 || seconds.is_nan() => {
            // SAFETY: it reads a thread-local, which is null on a thread that Ruby doesn't know.
            match unsafe { ruby_thread_has_gvl_p() } {
                0 => attempt(Timeout::from_seconds(seconds).0),
                _ => status::HAS_GVL,
            }
        }
        settled => settled,
    }
}

/// # Safety
///
/// The caller has the GVL, and owns nothing that Ruby's jump would skip.
unsafe fn raising<R>(work: impl FnOnce(&Ruby) -> Result<R, Error>) -> R {
    // SAFETY: the caller's promise.
    let ruby = unsafe { Ruby::get_unchecked() };
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&ruby)))
        .unwrap_or_else(|_| Err(Error::new(ruby.exception_fatal(), "holdfast panicked")));
    // SAFETY: the caller's promise.
    outcome.unwrap_or_else(|error| unsafe { raw::propagate(error) })
}

unsafe fn answer(
    read: Result<&[u8], &CStr>,
    bytes: *mut *const u8,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: the caller's pointers can be written to.
    unsafe {
        bytes.write(read.map_or(std::ptr::null(), <[u8]>::as_ptr));
        len.write(read.map_or(0, <[u8]>::len));
    }
    read.err().map_or(std::ptr::null(), CStr::as_ptr)
}

unsafe fn native_ref<'call>(queue: *mut RawQueue) -> &'call NativeRef<Queue> {
    // SAFETY: it is from `open`, and isn't released during the call.
    unsafe { &*queue.cast() }
}

unsafe fn portable<'parcel>(parcel: *const RawParcel) -> Result<&'parcel [u8], &'parcel CStr> {
    // SAFETY: it is null, or from `export` and neither pushed nor freed during the call.
    let held = unsafe { parcel.cast::<Slot>().as_ref() }.and_then(Slot::as_ref);
    held.ok_or(NO_PARCEL)?.item().portable()
}

unsafe fn slice<'call>(bytes: *const u8, len: usize) -> &'call [u8] {
    match bytes.is_null() {
        true => &[],
        // SAFETY: there are `len` bytes, which nothing changes during the call.
        false => unsafe { std::slice::from_raw_parts(bytes, len) },
    }
}
