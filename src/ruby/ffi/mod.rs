//! The table of C functions through which other extensions reach the gem's copy of this crate.
//!
//! `include/holdfast.h` declares the same table, and has each entry's contract. An entry is never
//! changed, moved or removed. A release that appends some raises [`VERSION`] in both places.
//! It may import `containers`, `wait`, `gc` and `vm`.

mod guard;
mod heap;
mod queue;

use std::{
    ffi::{c_char, c_int, c_void},
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};

use magnus::{Error, Ruby, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

pub(super) use queue::{RawParcel, RawQueue, status};

use crate::{
    GcGuard,
    heap::{Destructor, Heap},
    ruby::vm::{globals::error_class, raw},
};

const VERSION: u32 = 1;
const TABLE_SIZE: u32 = size_of::<Table>() as u32;

#[repr(C)]
pub(super) struct Table {
    version: u32,
    size: u32,

    guard_new: extern "C" fn() -> Box<GcGuard>,
    guard_free: extern "C" fn(Option<Box<GcGuard>>),
    guard_as_consumer: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,
    guard_as_gc: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,

    pub(super) queue_open: unsafe extern "C" fn(VALUE) -> *mut RawQueue,
    pub(super) queue_release: unsafe extern "C" fn(*mut RawQueue),
    pub(super) queue_close: unsafe extern "C" fn(*mut RawQueue),
    pub(super) queue_push: unsafe extern "C" fn(*mut RawQueue, *const u8, usize, f64) -> c_int,
    queue_push_string: unsafe extern "C" fn(*mut RawQueue, *const u8, usize, c_int, f64) -> c_int,
    pub(super) queue_push_parcel: unsafe extern "C" fn(*mut RawQueue, *mut RawParcel, f64) -> c_int,
    pub(super) queue_pop: unsafe extern "C" fn(*mut RawQueue, *mut *mut RawParcel, f64) -> c_int,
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
}

static TABLE: Table = Table {
    version: VERSION,
    size: TABLE_SIZE,

    guard_new: guard::new,
    guard_free: guard::free,
    guard_as_consumer: guard::as_consumer,
    guard_as_gc: guard::as_gc,

    queue_open: queue::open,
    queue_release: queue::release,
    queue_close: queue::close,
    queue_push: queue::push,
    queue_push_string: queue::push_string,
    queue_push_parcel: queue::push_parcel,
    queue_pop: queue::pop,
    parcel_check: queue::parcel_check,
    parcel_read: queue::parcel_read,
    parcel_read_string: queue::parcel_read_string,
    parcel_from_value: queue::parcel_from_value,
    parcel_into_value: queue::parcel_into_value,
    parcel_free: queue::parcel_free,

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
};

/// Publishes the table behind `holdfast.h`, for the queues of this copy of the crate.
///
/// A process has one table, and the holdfast gem publishes it. Other extensions don't call this.
#[doc(hidden)]
pub fn publish_table(ruby: &Ruby) -> Result<(), Error> {
    let address = raw::fixnum(std::ptr::from_ref(&TABLE).expose_provenance());
    if ![raw::NIL, address].contains(&published(ruby)?) {
        let message = "another library has published Holdfast's table; is the gem loaded twice?";
        return Err(Error::new(error_class(ruby), message));
    }
    let (module, name) = place(ruby)?;
    // SAFETY: the module is live and we have the GVL.
    raw::protect(|| _ = unsafe { rb_sys::rb_ivar_set(module, name, address) })
}

/// The published table, for another gem's copy of the crate. It does what `holdfast_load` does.
pub(super) fn load(ruby: &Ruby) -> Result<&'static Table, Error> {
    // Relaxed: a table is constant data.
    static LOADED: AtomicPtr<Table> = AtomicPtr::new(std::ptr::null_mut());
    // SAFETY: only a whole table is stored there, and Ruby never unloads a library.
    if let Some(table) = unsafe { LOADED.load(Relaxed).as_ref() } {
        return Ok(table);
    }
    if published(ruby)? == raw::NIL {
        // The method, not `rb_require`, which doesn't know RubyGems.
        (ruby.module_kernel()).funcall::<_, _, magnus::Value>("require", ("holdfast",))?;
    }
    let address = Some(published(ruby)?).filter(|&address| address != raw::NIL);
    let table = std::ptr::with_exposed_provenance_mut(address.map_or(0, raw::from_fixnum));
    // SAFETY: a table of any version starts with these two.
    let [version, size] =
        unsafe { <*mut Table>::cast::<[u32; 2]>(table).as_ref() }.map_or([0; 2], |it| *it);
    if version < VERSION || size < TABLE_SIZE {
        let message = format!(
            "this extension needs version {VERSION} of Holdfast's table, but the holdfast gem has \
             version {version}; update the gem"
        );
        return Err(Error::new(ruby.exception_load_error(), message));
    }
    // A thread inside one of our guards may call the gem, if only to drop a parcel. So a fork must
    // wait for such threads before it shuts the gem's guards, whichever library was loaded first.
    crate::cc::prepare_first();
    LOADED.store(table, Relaxed);
    // SAFETY: it is at least as large as ours, and starts with the same entries.
    Ok(unsafe { &*table })
}

/// The table's address as an Integer, or nil.
fn published(ruby: &Ruby) -> Result<VALUE, Error> {
    let (module, name) = place(ruby)?;
    // SAFETY: the module is live and we have the GVL.
    raw::protect(|| unsafe { rb_sys::rb_attr_get(module, name) })
}

/// An instance variable of `Holdfast` that has no @, so that Ruby code can't forge an address.
fn place(ruby: &Ruby) -> Result<(VALUE, rb_sys::ID), Error> {
    let name = magnus::rb_sys::AsRawId::as_raw(ruby.intern("holdfast_table"));
    Ok((ruby.define_module("Holdfast")?.as_raw(), name))
}
