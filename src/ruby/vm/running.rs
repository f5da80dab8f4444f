//! Safe answers about the running fiber, thread and Ractor. Each `&Ruby` proves that we have the GVL.

use std::{
    ffi::c_void,
    ptr::with_exposed_provenance_mut,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby, Value};
use rb_sys::VALUE;

use super::raw;

/// It may allocate, for a thread that has never asked.
pub(crate) fn fiber(_: &Ruby) -> Result<Value, Error> {
    // SAFETY: `protect` lets Ruby raise.
    raw::protect(|| unsafe { raw::value(rb_sys::rb_fiber_current()) })
}

/// The Fiber scheduler, if the running fiber is one of its.
#[inline]
pub(crate) fn scheduler(_: &Ruby) -> Option<VALUE> {
    // SAFETY: it only reads the thread's state.
    Some(unsafe { rb_sys::rb_fiber_scheduler_current() }).filter(|&it| it != raw::NIL)
}

/// Whether the thread is the only one of its Ractor.
#[inline]
pub(crate) fn is_alone(_: &Ruby) -> bool {
    // SAFETY: it only reads a count.
    unsafe { rb_sys::rb_thread_alone() != 0 }
}

/// The Ractor's first thread.
pub(crate) fn main_thread(_: &Ruby) -> VALUE {
    // SAFETY: it only reads the Ractor's state.
    unsafe { rb_sys::rb_thread_main() }
}

pub(crate) fn is_main_thread(ruby: &Ruby) -> bool {
    // SAFETY: it only reads the thread's state.
    main_thread(ruby) == unsafe { rb_sys::rb_thread_current() }
}

/// A variable that each Ractor has, and marks. It starts as nil.
pub(crate) struct RactorVariable(OnceLock<usize>);

impl RactorVariable {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Call it at load.
    pub(crate) fn install(&self, _: &Ruby) {
        // SAFETY: it only allocates a key, which is never deleted.
        let key = || unsafe { rb_sys::rb_ractor_local_storage_value_newkey() }.expose_provenance();
        self.0.get_or_init(key);
    }

    #[inline]
    pub(crate) fn is_installed(&self) -> bool {
        self.0.get().is_some()
    }

    #[inline]
    pub(crate) fn get(&self, _: &Ruby) -> VALUE {
        // SAFETY: the key is Ruby's, and this only reads the Ractor's state.
        unsafe { rb_sys::rb_ractor_local_storage_value(self.key()) }
    }

    /// # Safety
    ///
    /// `value` is live, and the caller lets Ruby raise.
    pub(crate) unsafe fn set(&self, _: &Ruby, value: VALUE) {
        // SAFETY: the caller's promise, and the key is Ruby's.
        unsafe { rb_sys::rb_ractor_local_storage_value_set(self.key(), value) }
    }

    #[inline]
    fn key(&self) -> rb_sys::rb_ractor_local_key_t {
        with_exposed_provenance_mut(*self.0.get().expect("holdfast::ruby::init has been called"))
    }
}

/// Relaxed: the thread that sets it is the only one of Ruby's that is left.
static VM_HAS_ENDED: AtomicBool = AtomicBool::new(false);

pub(crate) fn install() {
    unsafe extern "C" fn note_end(_: *mut c_void) {
        VM_HAS_ENDED.store(true, Relaxed);
    }
    unsafe extern "C" {
        fn ruby_vm_at_exit(hook: unsafe extern "C" fn(*mut c_void));
    }
    // SAFETY: it only notes the function, which touches nothing of Ruby's.
    unsafe { ruby_vm_at_exit(note_end) };
}

/// The Ruby thread that this native thread runs, if any. It needs no GVL. Once the VM has ended, as in a C
/// `atexit` handler, Ruby still claims the main thread, but has freed it.
pub(crate) fn thread_if_any() -> Option<VALUE> {
    // SAFETY: both only read this native thread's own state, the second only if it has any.
    unsafe {
        (!VM_HAS_ENDED.load(Relaxed) && rb_sys::ruby_native_thread_p() != 0)
            .then(|| rb_sys::rb_thread_current())
    }
}
