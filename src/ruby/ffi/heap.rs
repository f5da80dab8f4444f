//! The table's entries for counted memory. `holdfast.h` says what each asks of its caller.

use std::ffi::c_void;

use crate::heap::{Destructor, Heap, Object};

pub(super) extern "C" fn new() -> &'static Heap {
    Heap::new()
}

pub(super) unsafe extern "C" fn allocate(
    heap: &'static Heap,
    count: usize,
    size: usize,
    destructor: Option<Destructor>,
) -> *mut c_void {
    // SAFETY: the caller passes a destructor that fits the object.
    let object = unsafe { heap.allocate(count, size, destructor) };
    object.map_or(std::ptr::null_mut(), Object::address)
}

pub(super) extern "C" fn set_cascade_limit(heap: &Heap, limit: usize) {
    heap.set_limit(limit);
}

pub(super) extern "C" fn get_cascade_limit(heap: &Heap) -> usize {
    heap.limit()
}

pub(super) unsafe extern "C" fn cleanup(heap: &'static Heap) {
    // SAFETY: the caller races no other user of the heap, and gives up what is freed.
    unsafe { heap.cleanup() }
}

pub(super) unsafe extern "C" fn shutdown(heap: &'static Heap) {
    // SAFETY: as in `cleanup`.
    unsafe { heap.shutdown() }
}

pub(super) unsafe extern "C" fn retain(object: *mut c_void) {
    // SAFETY: the caller passes null or a live object.
    if let Some(object) = unsafe { Object::at(object) } {
        object.retain();
    }
}

pub(super) unsafe extern "C" fn release(object: *mut c_void) {
    // SAFETY: the caller passes null or a live object.
    if let Some(object) = unsafe { Object::at(object) } {
        // SAFETY: the caller gives up a reference to it.
        unsafe { object.release() };
    }
}

pub(super) unsafe extern "C" fn rc(object: *const c_void) -> usize {
    // SAFETY: the caller passes null or a live object.
    unsafe { Object::at(object) }.map_or(0, Object::count)
}

pub(super) unsafe extern "C" fn deallocate(object: *mut c_void) {
    // SAFETY: the caller passes null or a live object.
    if let Some(object) = unsafe { Object::at(object) } {
        // SAFETY: the caller gives it up, if its count is zero.
        unsafe { object.deallocate() };
    }
}
