//! Keeps a fiber's stack as it is, while a future or another thread may point into it.
//!
//! Ruby can take a stack away with no unwinding in two ways: it frees that of a fiber that is never
//! resumed, and a continuation overwrites it.

use std::ffi::CStr;

use magnus::{Error, Ruby, rb_sys::AsRawValue};
use rb_sys::VALUE;

use crate::ruby::{
    gc::lasting_root::LastingRoot,
    vm::{call::id, raw, running},
};

/// The hidden variable in which a fiber has an object that stands for its innermost [`BorrowedStack`].
/// No continuation can be called while it is set, nor ever one that was made while it was.
pub(crate) const BORROWER: &CStr = c"holdfast_borrower";

/// It lives on the stack.
pub(super) struct BorrowedStack {
    fiber: VALUE,
    outer: VALUE,
    /// If the fiber is abandoned this is never dropped, and so the fiber lasts as long as the process.
    _root: LastingRoot,
}

impl BorrowedStack {
    pub(super) fn new(ruby: &Ruby) -> Result<Self, Error> {
        let fiber = running::fiber(ruby)?;
        let (_root, fiber) = (LastingRoot::new(ruby, fiber)?, fiber.as_raw());
        // SAFETY: the fiber is rooted, and `protect` lets Ruby raise.
        let outer = raw::protect(|| unsafe {
            let outer = rb_sys::rb_attr_get(fiber, id(BORROWER));
            rb_sys::rb_ivar_set(
                fiber,
                id(BORROWER),
                rb_sys::rb_obj_alloc(rb_sys::rb_cObject),
            );
            outer
        })?;
        Ok(Self {
            fiber,
            outer,
            _root,
        })
    }
}

impl Drop for BorrowedStack {
    fn drop(&mut self) {
        // SAFETY: we have the GVL, and both are pinned. It fails only if the fiber has been frozen.
        _ = raw::protect(|| unsafe { rb_sys::rb_ivar_set(self.fiber, id(BORROWER), self.outer) });
    }
}
