//! The table's entries for a handle to any kind of container, and for counters and atoms.

use std::{ffi::c_int, mem::ManuallyDrop, sync::Arc};

use magnus::{Error, Ruby, Value};
use rb_sys::VALUE;

use super::{
    parcel::{self, RawParcel},
    raising, status,
};
use crate::ruby::{
    containers::{
        atom::Atom,
        counter::Counter,
        future::Future,
        lending::{self, RootedItem},
        queue::Queue,
        shared::SharedRef,
    },
    gc::{container::Container, native_ref::NativeRef},
    vm::raw,
};

/// `holdfast_queue`, `holdfast_future` and their kin. Only the copy of the crate that made one knows
/// that it is an `Arc<NativeRef>`.
#[repr(C)]
pub(crate) struct RawHandle([u8; 0]);

/// The kinds of container. They are integers, since a later table may have more.
pub(crate) mod kind {
    use std::ffi::c_int;

    pub(crate) const QUEUE: c_int = 1;
    pub(crate) const FUTURE: c_int = 2;
    pub(crate) const COUNTER: c_int = 3;
    pub(crate) const ATOM: c_int = 4;
}

pub(super) fn export(lent: Arc<NativeRef>) -> *mut RawHandle {
    Arc::into_raw(lent).cast_mut().cast()
}

/// # Safety
///
/// It is from [`export`], and isn't released during the call.
#[inline]
pub(super) unsafe fn borrow(handle: *mut RawHandle) -> ManuallyDrop<Arc<NativeRef>> {
    // SAFETY: the caller's promise.
    ManuallyDrop::new(unsafe { Arc::from_raw(handle.cast_const().cast()) })
}

/// # Safety
///
/// As for [`borrow`].
#[inline]
pub(super) unsafe fn container<'call, T: Container>(handle: *mut RawHandle) -> &'call T {
    // SAFETY: the caller's promise.
    let lent = unsafe { &*handle.cast::<NativeRef>() };
    lent.get().expect("the handle is of another kind")
}

pub(super) fn kind_of(lent: &NativeRef) -> c_int {
    match lent {
        _ if lent.get::<Queue>().is_some() => kind::QUEUE,
        _ if lent.get::<Future>().is_some() => kind::FUTURE,
        _ if lent.get::<Counter>().is_some() => kind::COUNTER,
        _ => kind::ATOM,
    }
}

pub(super) unsafe extern "C" fn open(object: VALUE, kind: c_int) -> *mut RawHandle {
    fn open_as<T: Container>(ruby: &Ruby, object: Value) -> Result<*mut RawHandle, Error> {
        lending::open(ruby, SharedRef::<T>::new(&object)?).map(export)
    }
    // SAFETY: the caller has the GVL and a live value, and lets us raise.
    unsafe {
        raising(|ruby| match kind {
            kind::QUEUE => open_as::<Queue>(ruby, raw::value(object)),
            kind::FUTURE => open_as::<Future>(ruby, raw::value(object)),
            kind::COUNTER => open_as::<Counter>(ruby, raw::value(object)),
            kind::ATOM => open_as::<Atom>(ruby, raw::value(object)),
            _ => Err(Error::new(
                ruby.exception_arg_error(),
                "no such kind of handle",
            )),
        })
    }
}

pub(super) unsafe extern "C" fn retain(handle: *mut RawHandle) {
    // SAFETY: it is an open handle.
    unsafe { Arc::increment_strong_count(handle.cast_const().cast::<NativeRef>()) }
}

pub(super) unsafe extern "C" fn release(handle: *mut RawHandle) {
    if !handle.is_null() {
        // SAFETY: it is an open handle, and nobody uses this count of it again.
        drop(ManuallyDrop::into_inner(unsafe { borrow(handle) }));
    }
}

pub(super) unsafe extern "C" fn to_value(handle: *mut RawHandle) -> VALUE {
    // SAFETY: it is an open handle. The caller has the GVL and lets Ruby raise.
    unsafe { borrow(handle).to_object() }
}

pub(super) unsafe extern "C" fn counter_get(counter: *mut RawHandle) -> i64 {
    // SAFETY: it is an open handle.
    unsafe { container::<Counter>(counter) }.get()
}

pub(super) unsafe extern "C" fn counter_exchange(
    counter: *mut RawHandle,
    expected: i64,
    new: i64,
) -> i64 {
    // SAFETY: it is an open handle.
    let (Ok(found) | Err(found)) =
        unsafe { container::<Counter>(counter) }.compare_exchange(expected, new);
    found
}

pub(super) unsafe extern "C" fn atom_get(atom: *mut RawHandle) -> *mut RawParcel {
    // SAFETY: it is an open handle, so the atom is lent.
    parcel::export(unsafe { container::<Atom>(atom).get_natively() })
}

pub(super) unsafe extern "C" fn atom_set(atom: *mut RawHandle, parcel: *const RawParcel) -> c_int {
    // SAFETY: the caller passes a live parcel or null.
    let Ok(item) = (unsafe { parcel::item(parcel) }) else {
        return status::BAD_PARCEL;
    };
    // Its translation alone: rebuilding anything else could fail, at each read and for good.
    let copy: Option<RootedItem> = item
        .tokens()
        .ok()
        .and_then(|it| parcel::checked(it, item.links().into()));
    // SAFETY: it is an open handle.
    copy.map(|copy| unsafe { container::<Atom>(atom) }.set_natively(copy))
        .map_or(status::BAD_PARCEL, |()| status::OK)
}
