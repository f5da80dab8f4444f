//! What a shareable Ruby object holds and marks.

use std::{
    any::{Any, TypeId},
    sync::OnceLock,
};

use super::mark::Marker;

/// The Rust value inside a shareable Ruby object.
///
/// It is dropped during GC, on any thread, so its destructor must not call Ruby.
///
/// ```
/// use holdfast::ruby::{Container, SharedRef, define_class};
/// use magnus::Class;
///
/// struct Limit(u32);
/// impl Container for Limit {}
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Limit")?.obj_alloc()?;
/// assert_eq!(SharedRef::initialize(ruby, &object, Limit(8))?.0, 8);
/// # Ok(()) }).unwrap();
/// ```
pub trait Container: Any + Send + Sync {
    /// Reports the memory that it owns. This runs during GC: it must not call Ruby or panic.
    ///
    /// A container of your own can't mark Ruby objects: keep those in a [`Structure`](crate::ruby::Structure).
    ///
    /// [`Marker`] has an example.
    fn mark(&self, _marker: &mut Marker) {}
}

/// Empty from `allocate` until `initialize`. The `TypeId` saves each method a virtual call.
/// The Ruby object owns one count of an `Arc` of it, and each [`NativeRef`](super::native_ref::NativeRef) another.
pub(crate) type Cell = OnceLock<(TypeId, Box<dyn Container>)>;
