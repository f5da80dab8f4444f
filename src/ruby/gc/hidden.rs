//! Rust values owned by Ruby objects that no program can see.
//!
//! A fiber that is never resumed runs no destructors, but its objects are still collected.

use std::{ffi::c_void, hint::black_box, ptr::NonNull};

use rb_sys::{VALUE, rb_data_type_t, rbimpl_typeddata_flags::*};

use crate::ruby::vm::raw;

/// What a hidden object owns. Its destructor runs during GC on any thread, and must not call Ruby.
pub(crate) trait Contents: 'static {
    /// Marks what it refers to, in every GC: a hidden object has no write barrier. What can
    /// change goes through a `Batch` or a `Marker`.
    fn mark(&self) {}
}

/// Keeps the value alive for as long as this handle is on a stack that Ruby scans.
pub(crate) struct Hidden<T> {
    object: VALUE,
    contents: NonNull<T>,
}

impl<T: Contents> Hidden<T> {
    /// # Safety
    ///
    /// The caller has the GVL, lets Ruby raise, and keeps the handle on its stack.
    pub(crate) unsafe fn new(contents: impl FnOnce() -> T) -> Self {
        static TYPE: DataType = DataType::new(c"holdfast/hidden", RUBY_TYPED_FREE_IMMEDIATELY as _)
            .with(mark, free, None);
        type Data = NonNull<dyn Contents>;

        unsafe extern "C" fn mark(data: *mut c_void) {
            // SAFETY: Ruby passes the pointer set below. The owner's thread is at a safepoint,
            // and `mark` keeps no borrow of what that changes across one of its own.
            unsafe { (*data.cast::<Data>()).as_ref().mark() }
        }
        unsafe extern "C" fn free(data: *mut c_void) {
            // SAFETY: Ruby passes the pointer set below, once, when no handle is left.
            drop(unsafe { Box::from_raw(Box::from_raw(data.cast::<Data>()).as_ptr()) });
        }

        // SAFETY: the caller's promise. Ruby skips the callbacks while the pointer is null.
        unsafe {
            let object = rb_sys::rb_data_typed_object_wrap(0, std::ptr::null_mut(), TYPE.get());
            let contents = NonNull::from(Box::leak(Box::new(contents())));
            let data = Box::into_raw(Box::new(contents as Data));
            *raw::data_pointer(object) = data.cast();
            Self { object, contents }
        }
    }

    /// Another handle to an object from [`new`](Self::new).
    ///
    /// # Safety
    ///
    /// The object is live and owns a `T`, and no handle to it calls [`get_mut`](Self::get_mut).
    pub(crate) unsafe fn from_object(object: VALUE) -> Self {
        // SAFETY: the caller's promise; `new` set the pointer.
        let contents = unsafe { *(*raw::data_pointer(object)).cast::<NonNull<dyn Contents>>() };
        Self {
            object,
            contents: contents.cast(),
        }
    }
}

impl<T> Hidden<T> {
    pub(crate) fn object(&self) -> VALUE {
        self.object
    }

    #[inline]
    pub(crate) fn get(&self) -> &T {
        // SAFETY: this handle keeps the object, and so its contents, alive.
        unsafe { self.contents.as_ref() }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        // SAFETY: as above, and there is no other handle.
        unsafe { self.contents.as_mut() }
    }
}

impl<T> Drop for Hidden<T> {
    fn drop(&mut self) {
        // Or the optimizer would keep only `contents`, which Ruby doesn't recognise.
        black_box(self.object);
    }
}

type Callback = unsafe extern "C" fn(*mut c_void);

/// A description of a kind of Ruby object, for a `static`.
pub(crate) struct DataType(rb_data_type_t);

// SAFETY: it is never changed, and points only at static data and functions.
unsafe impl Sync for DataType {}

impl DataType {
    pub(crate) const fn new(name: &'static std::ffi::CStr, flags: VALUE) -> Self {
        // SAFETY: all zeroes is how C leaves the fields that we don't set, which vary by version.
        let mut raw: rb_data_type_t = unsafe { std::mem::zeroed() };
        raw.wrap_struct_name = name.as_ptr();
        raw.flags = flags;
        Self(raw)
    }

    pub(crate) const fn with(
        mut self,
        mark: Callback,
        free: Callback,
        size: Option<unsafe extern "C" fn(*const c_void) -> rb_sys::size_t>,
    ) -> Self {
        self.0.function.dmark = Some(mark);
        self.0.function.dfree = Some(free);
        self.0.function.dsize = size;
        self
    }

    #[inline]
    pub(crate) fn get(&self) -> *const rb_data_type_t {
        &self.0
    }
}
