//! The table's entries for parcels. `holdfast.h` says what each asks of its caller.

use std::{
    ffi::{CStr, c_char, c_int},
    sync::Arc,
};

use magnus::{Error, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{
    handle::{self, RawHandle},
    raising, slice, status,
};
use crate::{
    portable::{self, Reader, Token},
    ruby::{
        containers::lending::RootedItem,
        parcel::format::{item::Item, translation::Link},
        vm::raw,
    },
};

/// What a failed pop leaves.
const NO_PARCEL: &CStr = c"the parcel is NULL";

/// `holdfast_parcel`. Only the copy of the crate that made one knows that it is a [`Slot`].
#[repr(C)]
pub(crate) struct RawParcel([u8; 0]);

/// It is empty only in the middle of a push.
pub(super) type Slot = Option<RootedItem>;

pub(super) fn export(held: RootedItem) -> *mut RawParcel {
    Box::<Slot>::into_raw(Box::new(Some(held))).cast()
}

/// An item of `bytes` from outside, unless they aren't valid.
#[inline]
pub(super) fn checked(bytes: &[u8], links: Vec<Link>) -> Slot {
    portable::validate_with_handles(bytes, links.len()).ok()?;
    // SAFETY: we have just validated them.
    Some(unsafe { RootedItem::from_portable(bytes, links) })
}

/// Frees the parcel if `take` empties its slot.
///
/// # Safety
///
/// It is null or the caller's own.
#[inline]
pub(super) unsafe fn offer(parcel: *mut RawParcel, take: impl FnOnce(&mut Slot) -> c_int) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(slot) = parcel.cast::<Slot>().as_mut() else {
            return status::BAD_PARCEL;
        };
        let status = take(slot);
        if slot.is_none() {
            free(parcel);
        }
        status
    }
}

/// # Safety
///
/// It is null, or from [`export`] and neither pushed nor freed during the call.
pub(super) unsafe fn item<'parcel>(
    parcel: *const RawParcel,
) -> Result<&'parcel Item, &'parcel CStr> {
    // SAFETY: the caller's promise.
    let held = unsafe { parcel.cast::<Slot>().as_ref() }.and_then(Slot::as_ref);
    held.map(RootedItem::item).ok_or(NO_PARCEL)
}

pub(super) unsafe extern "C" fn new(
    bytes: *const u8,
    len: usize,
    handles: *const *mut RawHandle,
    count: usize,
) -> *mut RawParcel {
    // SAFETY: the caller passes `len` bytes and `count` open handles.
    let held = unsafe {
        let link = |&handle| Link::Lent(Arc::clone(&handle::borrow(handle)));
        checked(
            slice(bytes, len),
            slice(handles, count).iter().map(link).collect(),
        )
    };
    held.map_or(std::ptr::null_mut(), export)
}

pub(super) unsafe extern "C" fn check(bytes: *const u8, len: usize) -> *const c_char {
    // SAFETY: the caller passes `len` bytes.
    let flaw = portable::validate(unsafe { slice(bytes, len) }).err();
    flaw.map_or(std::ptr::null(), |flaw| flaw.message().as_ptr())
}

pub(super) unsafe extern "C" fn read(
    parcel: *const RawParcel,
    bytes: *mut *const u8,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: the caller passes a live parcel or null, and somewhere to write.
    unsafe { answer(item(parcel).and_then(Item::portable), bytes, len) }
}

pub(super) unsafe extern "C" fn read_string(
    parcel: *const RawParcel,
    bytes: *mut *const u8,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: the caller passes a live parcel or null.
    let portable = unsafe { item(parcel) }.and_then(Item::portable);
    let string = portable.and_then(|portable| match Reader(portable).token() {
        Ok(Token::Text(string) | Token::Binary(string) | Token::Symbol(string)) => Ok(string),
        _ => Err(c"the parcel is neither a String nor a Symbol"),
    });
    // SAFETY: the caller passes somewhere to write.
    unsafe { answer(string, bytes, len) }
}

pub(super) unsafe extern "C" fn read_partly(
    parcel: *const RawParcel,
    bytes: *mut *const u8,
    len: *mut usize,
    handles: *mut usize,
) -> *const c_char {
    // SAFETY: the caller passes a live parcel or null, and somewhere to write.
    unsafe {
        handles.write(item(parcel).map_or(0, |it| it.links().len()));
        answer(item(parcel).and_then(Item::tokens), bytes, len)
    }
}

pub(super) unsafe extern "C" fn handle(
    parcel: *const RawParcel,
    index: usize,
    kind: *mut c_int,
) -> *mut RawHandle {
    // SAFETY: the caller passes a live parcel or null.
    let Some(Link::Lent(lent)) = unsafe { item(parcel) }
        .ok()
        .and_then(|it| it.links().get(index))
    else {
        return std::ptr::null_mut();
    };
    // SAFETY: the caller passes somewhere to write.
    unsafe { kind.write(handle::kind_of(lent)) };
    handle::export(lent.clone())
}

pub(super) unsafe extern "C" fn from_value(value: VALUE) -> *mut RawParcel {
    // SAFETY: the caller has the GVL and a live value, and lets us raise.
    unsafe { raising(|ruby| RootedItem::from_value(ruby, raw::value(value)).map(export)) }
}

pub(super) unsafe extern "C" fn into_value(parcel: *mut RawParcel) -> VALUE {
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

pub(super) unsafe extern "C" fn free(parcel: *mut RawParcel) {
    if !parcel.is_null() {
        // SAFETY: it is from `export`, and nobody uses it again.
        drop(unsafe { Box::from_raw(parcel.cast::<Slot>()) });
    }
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
