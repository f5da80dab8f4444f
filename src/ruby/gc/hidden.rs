//! Rust values owned by Ruby objects that no program can see.
//!
//! A fiber that is never resumed runs no destructors, but its objects are still collected.

use std::{ffi::c_void, hint::black_box, ptr::NonNull};

use rb_sys::{VALUE, rb_data_type_t, rbimpl_typeddata_flags::*};

/// What a hidden object owns. Its destructor runs during GC on any thread, and must not call Ruby.
pub(super) trait Contents: 'static {
    /// Marks what it refers to, in every GC: a hidden object has no write barrier. What can
    /// change goes through a [`Batch`] or a `Marker`.
    fn mark(&self) {}
}

/// Some of the objects that a mark callback has yet to mark.
pub(super) struct Batch {
    objects: [VALUE; 64],
    len: usize,
    /// The lowest key that hasn't been in a batch.
    pub(super) next: u64,
}

impl Batch {
    /// Takes the first few of `objects`, which come in order of their keys, from `next` on.
    pub(super) fn fill(&mut self, objects: impl Iterator<Item = (u64, VALUE)>) {
        for (slot, (key, object)) in self.objects.iter_mut().zip(objects) {
            (*slot, self.len, self.next) = (object, self.len + 1, key + 1);
        }
    }

    /// Marks a collection that may change meanwhile: in a walk of the heap, marking can raise, collect
    /// or let other threads run. A batch on the stack stays alive through that, and unlike a
    /// `Marker`'s copy it is never shown to another Ractor's collector.
    ///
    /// # Safety
    ///
    /// This is a mark callback, and the objects are live when `fill` gives them.
    pub(super) unsafe fn mark_all(fill: impl Fn(&mut Self)) {
        let mut batch = Self {
            objects: [0; 64],
            len: 0,
            next: 0,
        };
        loop {
            fill(&mut batch);
            let objects = &black_box(&batch).objects[..batch.len];
            // SAFETY: the caller's promise.
            (objects.iter()).for_each(|&object| unsafe { rb_sys::rb_gc_mark(object) });
            if std::mem::take(&mut black_box(&mut batch).len) < batch.objects.len() {
                return;
            }
        }
    }
}

/// Keeps the value alive for as long as this handle is on a stack that Ruby scans.
pub(super) struct Hidden<T> {
    object: VALUE,
    contents: NonNull<T>,
}

impl<T: Contents> Hidden<T> {
    /// # Safety
    ///
    /// The caller has the GVL, lets Ruby raise, and keeps the handle on its stack.
    pub(super) unsafe fn new(contents: impl FnOnce() -> T) -> Self {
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
            *super::raw::data_pointer(object) = data.cast();
            Self { object, contents }
        }
    }

    /// Another handle to an object from [`new`](Self::new).
    ///
    /// # Safety
    ///
    /// The object is live and owns a `T`, and no handle to it calls [`get_mut`](Self::get_mut).
    pub(super) unsafe fn from_object(object: VALUE) -> Self {
        // SAFETY: the caller's promise; `new` set the pointer.
        let contents =
            unsafe { *(*super::raw::data_pointer(object)).cast::<NonNull<dyn Contents>>() };
        Self {
            object,
            contents: contents.cast(),
        }
    }
}

impl<T> Hidden<T> {
    pub(super) fn object(&self) -> VALUE {
        self.object
    }

    #[inline]
    pub(super) fn get(&self) -> &T {
        // SAFETY: this handle keeps the object, and so its contents, alive.
        unsafe { self.contents.as_ref() }
    }

    #[inline]
    pub(super) fn get_mut(&mut self) -> &mut T {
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
pub(super) struct DataType(rb_data_type_t);

// SAFETY: it is never changed, and points only at static data and functions.
unsafe impl Sync for DataType {}

impl DataType {
    pub(super) const fn new(name: &'static std::ffi::CStr, flags: VALUE) -> Self {
        // SAFETY: all zeroes is how C leaves the fields that we don't set, which vary by version.
        let mut raw: rb_data_type_t = unsafe { std::mem::zeroed() };
        raw.wrap_struct_name = name.as_ptr();
        raw.flags = flags;
        Self(raw)
    }

    pub(super) const fn with(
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
    pub(super) fn get(&self) -> *const rb_data_type_t {
        &self.0
    }
}
