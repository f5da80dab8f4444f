//! Decides whether a frozen object is shareable.
//!
//! Ruby's own test recurses, and forgets a no. Asked at every level of a deep value, it would
//! overflow the stack or take quadratic time. So we walk first, remember each no, and ask Ruby
//! from the bottom up, where each answer stops at objects that it has flagged already.

use magnus::{Error, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::*};

use super::children;
use crate::ruby::{
    gc::pins::{PinSet, Pins},
    vm::{
        call::call_core,
        globals,
        raw::{self, Header},
    },
};

/// How many levels Ruby is left to recurse through.
const STRIDE: usize = 64;

/// Whether `value` can be passed between Ractors as it is.
pub(crate) fn is_shareable(value: Value) -> Result<bool, Error> {
    if raw::is_known_shareable(value) {
        return Ok(true);
    }
    let mut judge = Judge::new();
    // SAFETY: the value is a live heap object, and `protect` lets Ruby raise.
    raw::protect(|| unsafe { judge.is_shareable(value.as_raw()) })
}

/// Whether every part of the heap object `value` is frozen or shareable. Unlike Ruby, it looks into a Time.
pub(crate) fn is_deeply_frozen(value: Value) -> Result<bool, Error> {
    let mut judge = Judge::new();
    judge.asks_ruby = false;
    // SAFETY: the value is a live heap object, and `protect` lets Ruby raise.
    raw::protect(|| unsafe { judge.is_shareable(value.as_raw()) })
}

/// Lives on the stack. Its methods need the GVL and a live heap object, and let Ruby raise.
pub(crate) struct Judge {
    /// Frozen objects that lead to something unshareable.
    refused: PinSet,
    visited: PinSet,
    children: Pins,
    path: Vec<Level>,
    /// If not, Ruby is asked only about the opaque objects that we can't look into.
    asks_ruby: bool,
}

/// An object being walked. Its children are `children[first..]`.
struct Level {
    object: VALUE,
    first: usize,
    next: usize,
}

impl Judge {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            refused: PinSet::new(),
            visited: PinSet::new(),
            children: Pins::new(),
            path: Vec::new(),
            asks_ruby: true,
        }
    }

    #[inline]
    pub(crate) unsafe fn is_shareable(&mut self, object: VALUE) -> bool {
        // SAFETY: the caller's promise.
        let header = unsafe { Header::of(object) };
        // SAFETY: the caller's promise.
        header.is_known_shareable()
            || is_module(header)
            || header.is_frozen() && unsafe { self.judge(object) }
    }

    #[inline(never)]
    unsafe fn judge(&mut self, object: VALUE) -> bool {
        // SAFETY: the caller's promise; the objects on the path are pinned in `visited`.
        unsafe {
            let shareable = self.enter(object) && self.walk();
            while let Some(level) = self.path.pop() {
                self.refused.add(level.object);
            }
            self.visited.truncate(0);
            self.children.truncate(0);
            shareable
        }
    }

    /// On a no, the path is left as it was.
    unsafe fn walk(&mut self) -> bool {
        while let Some(level) = self.path.last_mut() {
            if let Some(&child) = self.children.get(level.next) {
                level.next += 1;
                // SAFETY: the child is pinned.
                if raw::is_heap(child) && !unsafe { self.enter(child) } {
                    return false;
                }
                continue;
            }
            let (object, first) = (level.object, level.first);
            let is_due = self.asks_ruby && (self.path.len() - 1).is_multiple_of(STRIDE);
            // SAFETY: the object is pinned.
            if is_due && !unsafe { ask_ruby(object) } {
                return false;
            }
            self.children.truncate(first);
            self.path.pop();
        }
        true
    }

    /// Returns false if `object` is plainly unshareable.
    unsafe fn enter(&mut self, object: VALUE) -> bool {
        // SAFETY: the caller's promise, and each list is asked of the kind that it is for.
        unsafe {
            let header = Header::of(object);
            if header.is_known_shareable()
                || is_module(header)
                || self.visited.find(object).is_some()
            {
                return true;
            }
            if !header.is_frozen() || self.refused.find(object).is_some() {
                return false;
            }
            self.visited.add(object);
            let first = self.children.len();
            self.path.push(Level {
                object,
                first,
                next: first,
            });
            // In Ruby's order, so that it recurses no deeper than we went.
            children::ivars(object, &mut self.children);
            match header.kind() {
                RUBY_T_ARRAY => children::elements(object, &mut self.children),
                RUBY_T_HASH => children::pairs(object, &mut self.children),
                RUBY_T_STRUCT => children::fields(object, &mut self.children),
                RUBY_T_DATA if !self.asks_ruby && children::is_set(object) => {
                    children::members(object, &mut self.children);
                }
                RUBY_T_DATA if !self.asks_ruby && children::is_a(object, rb_sys::rb_cTime) => {
                    let zone = globals::get().ids.zone;
                    let zone = call_core(object, rb_sys::rb_cTime, zone, &[]);
                    // A zone's name comes back as a new String. All else in a Time is a number.
                    if raw::is_heap(zone) && Header::of(zone).kind() != RUBY_T_STRING {
                        self.children.push(zone);
                    }
                }
                RUBY_T_DATA | RUBY_T_FILE => return ask_ruby(object),
                _ => {}
            }
        }
        true
    }
}

/// Classes and modules are shareable whether or not they are frozen or flagged.
#[inline]
fn is_module(header: Header) -> bool {
    matches!(header.kind(), RUBY_T_CLASS | RUBY_T_MODULE)
}

unsafe fn ask_ruby(object: VALUE) -> bool {
    // What the inline `rb_ractor_shareable_p` of Ruby's header calls.
    unsafe extern "C" {
        fn rb_ractor_shareable_p_continue(object: VALUE) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { rb_ractor_shareable_p_continue(object) }
}
