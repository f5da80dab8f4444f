//! What a shareable Ruby object holds and marks.

use std::{
    any::{Any, TypeId},
    ffi::c_void,
    mem::ManuallyDrop,
    ptr::NonNull,
    sync::Arc,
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

/// A container and its type, in one allocation. The Ruby object owns one count of an `Arc` of it, as a thin
/// pointer, and each [`NativeRef`](super::native_ref::NativeRef) another.
#[repr(C)]
pub(crate) struct Cell<T: ?Sized = dyn Container> {
    head: Head,
    pub(crate) container: T,
}

struct Head {
    /// It saves each method a virtual call.
    id: TypeId,
    /// Gives a thin pointer to this cell its type back.
    widen: fn(*const c_void) -> *const Cell,
}

impl Cell {
    #[inline]
    pub(crate) fn new<T: Container>(container: T) -> Arc<Self> {
        let head = Head {
            id: TypeId::of::<T>(),
            widen: |thin| thin.cast::<Cell<T>>(),
        };
        Arc::new(Cell { head, container })
    }

    #[inline]
    pub(crate) fn into_thin(cell: Arc<Self>) -> *mut c_void {
        Arc::into_raw(cell).cast_mut().cast()
    }

    /// Borrows the count that `thin` stands for.
    ///
    /// # Safety
    ///
    /// `thin` is from [`into_thin`](Self::into_thin), and keeps its count meanwhile. The result is dropped
    /// only in its place.
    #[inline]
    pub(crate) unsafe fn from_thin(thin: *const c_void) -> ManuallyDrop<Arc<Self>> {
        // SAFETY: the caller's promise, and every cell starts with its head.
        ManuallyDrop::new(unsafe { Arc::from_raw(((*thin.cast::<Head>()).widen)(thin)) })
    }

    /// The container, if it is a `T`.
    ///
    /// # Safety
    ///
    /// `thin` points to a cell that lives for `'cell`.
    #[inline]
    pub(crate) unsafe fn downcast<'cell, T: Container>(thin: NonNull<c_void>) -> Option<&'cell T> {
        // SAFETY: the caller's promise. Every cell starts with its head, which has its container's type.
        unsafe {
            (thin.cast::<Head>().as_ref().id == TypeId::of::<T>())
                .then(|| &thin.cast::<Cell<T>>().as_ref().container)
        }
    }
}
