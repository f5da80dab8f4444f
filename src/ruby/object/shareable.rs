//! Decides whether a frozen object is shareable, and readies it for other Ractors if it is.
//!
//! Ruby's own test recurses, and forgets a no. Asked at every level of a deep value, it would
//! overflow the stack or take quadratic time. So we walk first, remember each no, and ask Ruby
//! from the bottom up, where each answer stops at objects that it has flagged already.
//!
//! Ruby's yes flags the objects, and does less than `make_shareable` does for one that it freezes
//! itself. [`Judge::ready`] does the rest, so all of Holdfast asks here and never asks Ruby directly.

use magnus::{Error, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::*};
use smallvec::SmallVec;

use super::{children, plain_hash};
use crate::ruby::{
    gc::{
        memory,
        pins::{PinSet, Pins},
    },
    vm::{
        call::call_core,
        globals,
        raw::{self, Header},
        version::ID_IS_A_FIELD,
    },
};

/// How many levels Ruby is left to recurse through.
const STRIDE: usize = 64;

/// Whether `value` can be passed between Ractors as it is.
///
/// It answers as `Ractor.shareable?` does, at any depth. From Ruby 4.0 it also gives each plain object its
/// `object_id` first, because assigning an id later could crash a Ractor that was reading the object.
///
/// ```
/// use holdfast::ruby::is_shareable;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// assert!(is_shareable(ruby.eval("[Object.new.freeze].freeze")?)?);
/// assert!(!is_shareable(ruby.eval("[Object.new].freeze")?)?);
/// # Ok(()) }).unwrap();
/// ```
pub fn is_shareable(value: Value) -> Result<bool, Error> {
    if raw::is_known_shareable(value) {
        return Ok(true);
    }
    let mut judge = Judge::new();
    // SAFETY: the value is a live heap object, and `protect` lets Ruby raise.
    raw::protect(|| unsafe { judge.is_shareable(value.as_raw()) })
}

/// Calls `make_shareable` on the heap object `value`, unless that would find something to freeze.
/// Returns whether it did.
pub(crate) fn share_if_frozen(value: Value) -> Result<bool, Error> {
    let mut judge = Judge::new();
    judge.verdict = make_shareable;
    // SAFETY: the value is a live heap object, and `protect` lets Ruby raise.
    raw::protect(|| unsafe { judge.is_shareable(value.as_raw()) })
}

/// Lives on the stack. Its methods need the GVL and a live heap object, and let Ruby raise.
pub(crate) struct Judge {
    /// Frozen objects that lead to something unshareable.
    refused: PinSet,
    /// Parents come before their children.
    visited: PinSet,
    children: Pins,
    path: Vec<Level>,
    /// The indexes in `visited` of the objects to ask Ruby about. Children come before their parents.
    questions: SmallVec<[usize; 2]>,
    verdict: unsafe fn(VALUE) -> bool,
}

/// `visited[index]`, which is being walked. Its children are `children[first..]`.
struct Level {
    index: usize,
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
            questions: SmallVec::new(),
            verdict: ask_ruby,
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
            // Ruby is asked only after the walk: by way of a cycle it could flag what we have yet to reach.
            let shareable = self.enter(object) && self.walk() && self.ask();
            while let Some(level) = self.path.pop() {
                self.refuse(level.index);
            }
            self.visited.truncate(0);
            self.children.truncate(0);
            self.questions.clear();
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
            let (index, first) = (level.index, level.first);
            self.path.pop();
            self.children.truncate(first);
            if self.path.len().is_multiple_of(STRIDE) {
                self.questions.push(index);
            }
        }
        true
    }

    unsafe fn ask(&mut self) -> bool {
        // SAFETY: the caller's promise, and the objects are pinned in `visited`.
        unsafe {
            let is_refused = |&index: &usize| !(self.verdict)(self.visited[index]);
            let no = self.questions.iter().position(is_refused);
            self.ready();
            let Some(no) = no else { return true };
            for later in no..self.questions.len() {
                // One that was entered earlier and left later is an ancestor.
                if self.questions[later] <= self.questions[no] {
                    self.refuse(self.questions[later]);
                }
            }
        }
        false
    }

    /// Finishes the objects that Ruby has just flagged, before any other Ractor has them.
    unsafe fn ready(&mut self) {
        // SAFETY: the caller's promise, and the objects are pinned in `visited`.
        unsafe {
            for &object in self.visited.iter().filter(|_| ID_IS_A_FIELD) {
                let header = Header::of(object);
                // A later `hash` or `object_id` could move its fields under another Ractor's read.
                // Ruby does this only for an object that has no spare field, which no C call tells.
                if header.kind() == RUBY_T_OBJECT && header.is_known_shareable() {
                    rb_sys::rb_obj_id(object);
                }
            }
            memory::made_shareable(&self.visited);
        }
    }

    unsafe fn refuse(&mut self, index: usize) {
        // SAFETY: the caller's promise. An object that is refused is never visited again.
        unsafe { self.refused.add(self.visited[index]) };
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
            let first = self.children.len();
            self.path.push(Level {
                index: self.visited.add(object),
                first,
                next: first,
            });
            // In Ruby's order, so that it recurses no deeper than we went.
            children::ivars(object, &mut self.children);
            match header.kind() {
                RUBY_T_ARRAY => children::elements(object, &mut self.children),
                RUBY_T_HASH => {
                    if ID_IS_A_FIELD && header.class != 0 && !plain_hash::is_plain(object) {
                        defaults(object, &mut self.children);
                    }
                    children::pairs(object, &mut self.children);
                }
                RUBY_T_STRUCT => children::fields(object, &mut self.children),
                RUBY_T_DATA if ID_IS_A_FIELD && is_shareable_when_frozen(object) => {
                    marked_by(object, &mut self.children, false);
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
    matches!(header.kind(), RUBY_T_CLASS | RUBY_T_MODULE | RUBY_T_ICLASS)
}

unsafe fn defaults(hash: VALUE, out: &mut Pins) {
    let ids = &globals::get().ids;
    for reader in [ids.default, ids.default_proc] {
        // SAFETY: the caller's promise.
        unsafe { out.push(call_core(hash, rb_sys::rb_cHash, reader, &[])) };
    }
}

/// Whether the author of this `T_DATA` says so, as for a Set, a Time, a Date or a Method.
unsafe fn is_shareable_when_frozen(data: VALUE) -> bool {
    /// Ruby's private `RUBY_TYPED_FROZEN_SHAREABLE_NO_REC`: shareable if all that it refers to is.
    const IF_PARTS_ARE: VALUE = rb_sys::ruby_fl_type::RUBY_FL_FINALIZE as VALUE;
    let flag = rb_sys::rbimpl_typeddata_flags::RUBY_TYPED_FROZEN_SHAREABLE as VALUE | IF_PARTS_ARE;
    // SAFETY: the caller's promise, and typed data has a type that lasts.
    unsafe { rb_sys::RTYPEDDATA_P(data) && (*rb_sys::RTYPEDDATA_TYPE(data)).flags & flag != 0 }
}

/// Pushes what a `T_DATA` marks, which is how Ruby's own test looks into one. The VM's own objects
/// are left out unless `with_internals`: one of them holds the instance variables.
pub(super) unsafe fn marked_by(data: VALUE, out: &mut Pins, with_internals: bool) {
    struct Search<'out> {
        out: &'out mut Pins,
        room: usize,
        found: usize,
        with_internals: bool,
    }
    type Visit = unsafe extern "C" fn(VALUE, *mut Search<'_>);
    // What `ObjectSpace.reachable_objects_from` calls.
    #[allow(improper_ctypes, reason = "Ruby only passes the pointer on")]
    unsafe extern "C" {
        fn rb_objspace_reachable_objects_from(object: VALUE, visit: Visit, _: *mut Search<'_>);
    }
    /// It runs under the VM's lock, so it allocates nothing.
    unsafe extern "C" fn visit(child: VALUE, search: *mut Search<'_>) {
        // SAFETY: `search` is the one below, which has reserved its room. Ruby passes live objects.
        unsafe {
            let search = &mut *search;
            if search.with_internals || Header::of(child).kind() != RUBY_T_IMEMO {
                search.found += 1;
                if search.found <= search.room {
                    search.out.extend_reserved(&[child]);
                }
            }
        }
    }
    let (first, mut room) = (out.len(), 8);
    loop {
        // SAFETY: the caller's promise.
        let found = unsafe {
            out.reserve(room);
            let found = 0;
            let mut search = Search {
                out,
                room,
                found,
                with_internals,
            };
            rb_objspace_reachable_objects_from(data, visit, &raw mut search);
            search.found
        };
        if found <= room {
            return;
        }
        out.truncate(first);
        room = found;
    }
}

unsafe fn ask_ruby(object: VALUE) -> bool {
    // What the inline `rb_ractor_shareable_p` of Ruby's header calls.
    unsafe extern "C" {
        fn rb_ractor_shareable_p_continue(object: VALUE) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { rb_ractor_shareable_p_continue(object) }
}

unsafe fn make_shareable(object: VALUE) -> bool {
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_ractor_make_shareable(object) };
    true
}
