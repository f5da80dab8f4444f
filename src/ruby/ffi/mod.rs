//! The table of C functions through which other extensions reach the gem's copy of this crate.
//!
//! `include/holdfast.h` declares the same table, and has each entry's contract. An entry is never
//! changed, moved or removed. A release that appends some raises [`VERSION`] in both places.
//! It may import `containers`, `parcel`, `wait`, `gc` and `vm`.

mod entry;
mod future;
mod guard;
mod handle;
mod heap;
mod load;
mod parcel;
mod queue;
mod waiter;

use std::ffi::{c_char, c_int, c_void};

use rb_sys::VALUE;

use self::entry::{patiently, raising, slice};
pub use self::load::publish_table;
pub(super) use self::{
    entry::status,
    handle::{RawHandle, kind},
    load::{install, load, loaded},
    parcel::RawParcel,
    waiter::RawWaiter,
};
pub(super) use crate::ruby::containers::future::FutureState;

use crate::{
    GcGuard,
    heap::{Destructor, Heap},
};

const VERSION: u32 = 2;
const TABLE_SIZE: u32 = size_of::<Table>() as u32;

#[repr(C)]
pub(super) struct Table {
    version: u32,
    size: u32,

    guard_new: extern "C" fn() -> Box<GcGuard>,
    guard_free: extern "C" fn(Option<Box<GcGuard>>),
    guard_as_consumer: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,
    guard_as_gc: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,

    queue_open: unsafe extern "C" fn(VALUE) -> *mut RawHandle,
    queue_release: unsafe extern "C" fn(*mut RawHandle),
    pub(super) queue_close: unsafe extern "C" fn(*mut RawHandle),
    pub(super) queue_push: unsafe extern "C" fn(*mut RawHandle, *const u8, usize, f64) -> c_int,
    queue_push_string: unsafe extern "C" fn(*mut RawHandle, *const u8, usize, c_int, f64) -> c_int,
    pub(super) queue_push_parcel:
        unsafe extern "C" fn(*mut RawHandle, *mut RawParcel, f64) -> c_int,
    pub(super) queue_pop: unsafe extern "C" fn(*mut RawHandle, *mut *mut RawParcel, f64) -> c_int,
    parcel_check: unsafe extern "C" fn(*const u8, usize) -> *const c_char,
    pub(super) parcel_read:
        unsafe extern "C" fn(*const RawParcel, *mut *const u8, *mut usize) -> *const c_char,
    parcel_read_string:
        unsafe extern "C" fn(*const RawParcel, *mut *const u8, *mut usize) -> *const c_char,
    pub(super) parcel_from_value: unsafe extern "C" fn(VALUE) -> *mut RawParcel,
    pub(super) parcel_into_value: unsafe extern "C" fn(*mut RawParcel) -> VALUE,
    pub(super) parcel_free: unsafe extern "C" fn(*mut RawParcel),

    heap_new: extern "C" fn() -> &'static Heap,
    heap_allocate:
        unsafe extern "C" fn(&'static Heap, usize, usize, Option<Destructor>) -> *mut c_void,
    heap_set_cascade_limit: extern "C" fn(&Heap, usize),
    heap_get_cascade_limit: extern "C" fn(&Heap) -> usize,
    heap_cleanup: unsafe extern "C" fn(&'static Heap),
    heap_shutdown: unsafe extern "C" fn(&'static Heap),
    object_retain: unsafe extern "C" fn(*mut c_void),
    object_release: unsafe extern "C" fn(*mut c_void),
    object_rc: unsafe extern "C" fn(*const c_void) -> usize,
    object_deallocate: unsafe extern "C" fn(*mut c_void),

    // Version 2.
    pub(super) handle_open: unsafe extern "C" fn(VALUE, c_int) -> *mut RawHandle,
    pub(super) handle_retain: unsafe extern "C" fn(*mut RawHandle),
    pub(super) handle_release: unsafe extern "C" fn(*mut RawHandle),
    pub(super) handle_to_value: unsafe extern "C" fn(*mut RawHandle) -> VALUE,
    pub(super) queue_length: unsafe extern "C" fn(*mut RawHandle) -> usize,
    pub(super) queue_is_closed: unsafe extern "C" fn(*mut RawHandle) -> c_int,
    pub(super) queue_push_ranked:
        unsafe extern "C" fn(*mut RawHandle, *mut RawParcel, f64, c_int, f64) -> c_int,
    pub(super) future_new: extern "C" fn() -> *mut RawHandle,
    pub(super) future_fulfill: unsafe extern "C" fn(*mut RawHandle, *mut RawParcel) -> c_int,
    pub(super) future_reject: unsafe extern "C" fn(*mut RawHandle, *const u8, usize) -> c_int,
    pub(super) future_cancel: unsafe extern "C" fn(*mut RawHandle) -> c_int,
    pub(super) future_wait: unsafe extern "C" fn(*mut RawHandle, *mut *mut RawParcel, f64) -> c_int,
    pub(super) counter_get: unsafe extern "C" fn(*mut RawHandle) -> i64,
    pub(super) counter_exchange: unsafe extern "C" fn(*mut RawHandle, i64, i64) -> i64,
    pub(super) atom_get: unsafe extern "C" fn(*mut RawHandle) -> *mut RawParcel,
    pub(super) atom_set: unsafe extern "C" fn(*mut RawHandle, *const RawParcel) -> c_int,
    pub(super) parcel_new:
        unsafe extern "C" fn(*const u8, usize, *const *mut RawHandle, usize) -> *mut RawParcel,
    pub(super) parcel_read_partly: unsafe extern "C" fn(
        *const RawParcel,
        *mut *const u8,
        *mut usize,
        *mut usize,
    ) -> *const c_char,
    pub(super) parcel_handle:
        unsafe extern "C" fn(*const RawParcel, usize, *mut c_int) -> *mut RawHandle,
    pub(super) waiter_new: unsafe extern "C" fn(
        *mut RawHandle,
        c_int,
        waiter::Callback,
        waiter::Callback,
        *mut c_void,
    ) -> *mut RawWaiter,
    pub(super) waiter_poll:
        unsafe extern "C" fn(*mut RawWaiter, waiter::Attempt, *mut c_void) -> c_int,
    pub(super) waiter_free: unsafe extern "C" fn(*mut RawWaiter),
}

static TABLE: Table = Table {
    version: VERSION,
    size: TABLE_SIZE,

    guard_new: guard::new,
    guard_free: guard::free,
    guard_as_consumer: guard::as_consumer,
    guard_as_gc: guard::as_gc,

    queue_open: queue::open,
    queue_release: handle::release,
    queue_close: queue::close,
    queue_push: queue::push,
    queue_push_string: queue::push_string,
    queue_push_parcel: queue::push_parcel,
    queue_pop: queue::pop,
    parcel_check: parcel::check,
    parcel_read: parcel::read,
    parcel_read_string: parcel::read_string,
    parcel_from_value: parcel::from_value,
    parcel_into_value: parcel::into_value,
    parcel_free: parcel::free,

    heap_new: heap::new,
    heap_allocate: heap::allocate,
    heap_set_cascade_limit: heap::set_cascade_limit,
    heap_get_cascade_limit: heap::get_cascade_limit,
    heap_cleanup: heap::cleanup,
    heap_shutdown: heap::shutdown,
    object_retain: heap::retain,
    object_release: heap::release,
    object_rc: heap::rc,
    object_deallocate: heap::deallocate,

    handle_open: handle::open,
    handle_retain: handle::retain,
    handle_release: handle::release,
    handle_to_value: handle::to_value,
    queue_length: queue::length,
    queue_is_closed: queue::is_closed,
    queue_push_ranked: queue::push_ranked,
    future_new: future::new,
    future_fulfill: future::fulfill,
    future_reject: future::reject,
    future_cancel: future::cancel,
    future_wait: future::wait,
    counter_get: handle::counter_get,
    counter_exchange: handle::counter_exchange,
    atom_get: handle::atom_get,
    atom_set: handle::atom_set,
    parcel_new: parcel::new,
    parcel_read_partly: parcel::read_partly,
    parcel_handle: parcel::handle,
    waiter_new: waiter::new,
    waiter_poll: waiter::poll,
    waiter_free: waiter::free,
};
