//! How the gem publishes its table, and another gem's copy of the crate finds it.

use std::sync::OnceLock;

use magnus::{Error, Ruby, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{TABLE, TABLE_SIZE, Table, VERSION};
use crate::ruby::vm::{globals::error_class, raw};

// Neither is locked while Ruby is called.
static LOADED: OnceLock<&Table> = OnceLock::new();
static FOUND_AT_INIT: OnceLock<&Table> = OnceLock::new();

/// Publishes the table behind `holdfast.h`, for the containers of this copy of the crate.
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
pub(crate) fn load(ruby: &Ruby) -> Result<&'static Table, Error> {
    LOADED.get().map_or_else(
        || find(ruby).map(|it| *LOADED.get_or_init(|| it)),
        |it| Ok(*it),
    )
}

fn find(ruby: &Ruby) -> Result<&'static Table, Error> {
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
    // SAFETY: it is at least as large as ours, and starts with the same entries.
    Ok(unsafe { &*table })
}

/// Finds the table if the gem is loaded already, so that a native thread can make a handle at once.
pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    if published(ruby)? != raw::NIL {
        // A table that is too old matters only to an extension that uses it, which is told then.
        _ = find(ruby).map(|table| FOUND_AT_INIT.set(table));
    }
    Ok(())
}

/// The table, for a caller on any thread.
pub(crate) fn loaded() -> Option<&'static Table> {
    let known = LOADED.get().or(FOUND_AT_INIT.get()).copied();
    known.or_else(|| load(&Ruby::get().ok()?).ok())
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
