//! Copies unshareable objects into parcels outside Ruby's heap, and rebuilds them.
//!
//! The packer and the unpacker each run under one `protect` and call Ruby directly, so Ruby may
//! jump over their methods. All that has a destructor is in their structs, outside of it.

mod block;
mod build;
mod children;
mod format;
mod frozen;
mod hooks;
mod io;
mod kinds;
mod pack;
mod plain_hash;
mod refusal;
mod room;
mod shareable;
mod tables;
mod translate;
mod unpack;

use magnus::{Value, rb_sys::AsRawValue};

pub(super) use build::build;
pub(super) use format::Parcel;
pub(super) use frozen::frozen_copy;
pub(super) use pack::Packer;
pub(super) use plain_hash::install;
pub(super) use shareable::is_shareable;
pub(super) use translate::{translate, with_translation};
pub(super) use unpack::unpack;

/// What a push does with an IO in its item.
///
/// ```
/// use holdfast::ruby::{Queue, Shared, Timeout, Transfer, define_class};
/// use magnus::{Class, Ruby, value::ReprValue};
///
/// Ruby::init(|ruby| {
///     holdfast::ruby::init(ruby)?;
///     let object = define_class(ruby, ruby.class_object(), "Handoff")?.obj_alloc()?;
///     let queue = Shared::initialize(ruby, object, Queue::unbounded())?;
///     let io = ruby.eval("IO.pipe.first")?;
///     assert!(queue.push(ruby, io, Transfer::Copy, Timeout::NONE).is_err());
///     assert!(queue.push(ruby, io, Transfer::Move, Timeout::NONE)?);
///     assert!(io.funcall::<_, _, bool>("closed?", ())?);
///     Ok(())
/// })
/// .unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transfer {
    /// Refuses it, since an IO can't be copied.
    #[default]
    Copy,
    /// Gives its descriptor to the popper, and closes the sender's object.
    Move,
}

/// For messages. It calls no method of the object.
pub(super) fn class_name(object: Value) -> String {
    // SAFETY: the object is live, and we copy the name before the next safepoint.
    let name = super::raw::protect(|| unsafe {
        std::ffi::CStr::from_ptr(rb_sys::rb_obj_classname(object.as_raw()))
            .to_string_lossy()
            .into_owned()
    });
    name.unwrap_or_default()
}
