//! The table of C functions through which other extensions reach the gem's copy of this crate.
//!
//! `include/holdfast.h` declares the same table, and has each entry's contract. An entry is never
//! changed, moved or removed. A release that appends some raises [`VERSION`] in both places.

mod guard;

use std::ffi::c_void;

use magnus::{Error, Ruby, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{error_class, raw};
use crate::GcGuard;

const VERSION: u32 = 1;

#[repr(C)]
pub(super) struct Table {
    version: u32,
    size: u32,

    guard_new: extern "C" fn() -> Box<GcGuard>,
    guard_free: extern "C" fn(Option<Box<GcGuard>>),
    guard_as_consumer: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,
    guard_as_gc: unsafe extern "C" fn(&GcGuard, guard::Work, *mut c_void) -> *mut c_void,
}

static TABLE: Table = Table {
    version: VERSION,
    size: size_of::<Table>() as u32,

    guard_new: guard::new,
    guard_free: guard::free,
    guard_as_consumer: guard::as_consumer,
    guard_as_gc: guard::as_gc,
};

/// Publishes the table behind `holdfast.h`, for the queues of this copy of the crate.
///
/// A process has one table, and the holdfast gem publishes it. Other extensions don't call this.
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
