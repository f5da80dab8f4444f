//! Finds the objects that a class's `_load` looks up, where others make a new one.
//!
//! A queue's popper gets such an object itself, if its Ractor may. A stored copy could only be a second
//! instance, or the program's own object, frozen. Every function needs the GVL and a pinned heap object,
//! and lets Ruby raise.

use magnus::Ruby;
use rb_sys::VALUE;

use super::{
    Packer, Purpose,
    hooks::{self, Hook},
    plan::Plan,
    refusal::Refusal,
};
use crate::ruby::{
    object::children::is_transparent,
    vm::{
        call::call,
        globals,
        raw::{self, Header},
    },
};

/// Whether the `_dump` and `_load` of `object` lead to one that exists already. None if they fail.
pub(super) unsafe fn is_looked_up(ruby: &Ruby, object: VALUE) -> Result<Option<bool>, Refusal> {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise, and each result is on our stack.
    let outcome = hooks::attempt(object, || unsafe {
        let mut text = call(object, ids.dump, &[rb_sys::rb_int2inum(-1)]);
        let text = rb_sys::rb_string_value(&mut text);
        let load = || {
            call(
                rb_sys::rb_obj_class(object),
                ids.load,
                &[rb_sys::rb_obj_dup(text)],
            )
        };
        let loaded = load();
        // The unpacker takes an opaque result for a new one, and freezes it.
        let is_opaque = raw::is_heap(loaded) && !is_transparent(Header::of(loaded).kind());
        let is_old =
            loaded == object || is_opaque && !Header::of(loaded).is_frozen() && load() == loaded;
        if is_old { raw::TRUE } else { raw::FALSE }
    });
    match outcome {
        Err(refusal) if refusal.is_the_objects(ruby) => Ok(None),
        outcome => outcome.map(|is_old| Some(is_old == raw::TRUE)),
    }
}

impl Packer {
    /// Refuses to make a frozen copy of an object that is looked up.
    #[inline]
    pub(super) unsafe fn refuse_one_of_a_kind(
        &self,
        ruby: &Ruby,
        object: VALUE,
        plan: Plan,
    ) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            let header = Header::of(object);
            let may_be = match self.purpose {
                Purpose::Store => matches!(plan, Plan::Hook(Hook::Dump)),
                // A hook has put it into the first copy, and its own hook isn't going to be used.
                Purpose::StoreAsItIs => {
                    is_transparent(header.kind()) && hooks::find(header.class) == Some(Hook::Dump)
                }
                _ => false,
            };
            match may_be && is_looked_up(ruby, object)? == Some(true) {
                true => Err(Refusal::OneOfAKind(object)),
                false => Ok(()),
            }
        }
    }
}
