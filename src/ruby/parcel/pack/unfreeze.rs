//! Which frozen objects get an unfrozen copy, for [`Purpose::Unfreeze`].
//!
//! Every function needs the GVL and a pinned heap object, and lets Ruby raise. The object is the current
//! child of the newest frame, or else the root.

use magnus::Ruby;
use rb_sys::{VALUE, ruby_value_type::*};

use super::{
    Packer, Purpose,
    hooks::{self, Hook},
    one_of_a_kind::is_looked_up,
    plan::{Contents, Plan},
    refusal::Refusal,
};
use crate::ruby::{
    object::children,
    parcel::format::Op,
    vm::{
        call::defines,
        globals,
        raw::{self, Header},
    },
};

/// The most bytes of a String that is copied for each place that has it.
const SHORT: usize = 256;

/// What an object is to the one that holds it.
#[derive(PartialEq, Eq)]
enum Role {
    Value,
    /// Its table would no longer find it if it changed.
    Key,
    /// The program can't change it in place, as with a Range's end or a Time's zone.
    Fixed,
}

impl Packer {
    /// Whether `object` goes as a reference, and not as a copy.
    #[inline]
    pub(super) unsafe fn is_reference(&mut self, object: VALUE) -> Result<bool, Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            let is_copied = self.purpose == Purpose::Unfreeze && self.is_copied_anyway(object)?;
            Ok(!is_copied && self.judge.is_shareable(object))
        }
    }

    /// Whether the copy of `object` is frozen.
    #[inline]
    pub(super) unsafe fn freezes(&self, object: VALUE, header: Header) -> bool {
        // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
        let is_data = || unsafe {
            header.kind() == RUBY_T_STRUCT && !children::is_a(object, rb_sys::rb_cStruct)
        };
        header.is_frozen()
            && (self.purpose != Purpose::Unfreeze || self.role() != Role::Value || is_data())
    }

    /// As `copy`. A frozen literal may be in many places, which mustn't change together once unfrozen, so
    /// a short String or an empty collection is copied anew for each.
    #[inline]
    pub(super) unsafe fn copy_part(&mut self, ruby: &Ruby, object: VALUE) -> Result<(), Refusal> {
        let (number, frames) = (self.seen.len(), self.frames.len());
        // SAFETY: the caller's promise.
        unsafe {
            self.copy(ruby, object)?;
            if self.purpose == Purpose::Unfreeze && Header::of(object).is_frozen() {
                let is_leaf = self.frames[frames..].iter().all(|it| it.op == Op::Freeze);
                let kind = Header::of(object).kind();
                let is_short =
                    kind == RUBY_T_STRING && rb_sys::RSTRING_LEN(object) as usize <= SHORT;
                if is_leaf && (is_short || matches!(kind, RUBY_T_ARRAY | RUBY_T_HASH)) {
                    self.seen.truncate(number);
                    self.seen.add(raw::fixnum(number));
                }
            }
        }
        Ok(())
    }

    fn role(&self) -> Role {
        self.frames
            .last()
            .map_or(Role::Value, |frame| match frame.op {
                Op::Pairs if (frame.next - frame.first) % 2 == 1 => Role::Key,
                Op::Members => Role::Key,
                Op::Elements | Op::Pairs | Op::Fields | Op::Default => Role::Value,
                Op::Ivars | Op::SoftIvars | Op::MarshalLoad => Role::Value,
                _ => Role::Fixed,
            })
    }

    /// Whether `object` is copied even if it is shareable.
    unsafe fn is_copied_anyway(&mut self, object: VALUE) -> Result<bool, Refusal> {
        // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
        unsafe {
            let header = Header::of(object);
            let core = [rb_sys::rb_cString, rb_sys::rb_cArray, rb_sys::rb_cHash];
            match self.role() {
                _ if !header.is_frozen() || header.class == 0 => Ok(false),
                // Its bytes belong in the parcel, unless only this very String would find the entry.
                Role::Key => Ok(header.is_plain_string() && !self.has_identity_table),
                Role::Fixed => Ok(false),
                Role::Value if header.is_plain_string() && !self.has_identity_table => Ok(true),
                // It is a key too, and must still be that key.
                Role::Value if self.references.find(object).is_some() => Ok(false),
                Role::Value if core.contains(&header.class) => Ok(true),
                Role::Value => self.can_unfreeze(object, header),
            }
        }
    }

    #[inline(never)]
    unsafe fn can_unfreeze(&mut self, object: VALUE, header: Header) -> Result<bool, Refusal> {
        // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
        unsafe {
            let is_transparent = children::is_transparent(header.kind());
            // A bare Object is nothing but its identity.
            let is_bare = header.class == rb_sys::rb_cObject && !children::has_ivars(object);
            if is_bare || !is_transparent && header.kind() != RUBY_T_DATA {
                return Ok(false);
            }
            Ok(match self.plan(object, header)? {
                Plan::Fill(Contents::Bounds) => false,
                Plan::Fill(_) => !hooks::has_own_methods(object)?,
                Plan::Hook(Hook::MarshalDump) | Plan::HookAndIvars(Hook::MarshalDump) => {
                    defines(header.class, globals::get().ids.marshal_load)
                }
                Plan::Hook(Hook::Dump) | Plan::HookAndIvars(Hook::Dump) => {
                    is_transparent
                        && is_looked_up(&Ruby::get_with(raw::value(object)), object)? == Some(false)
                }
                _ => false,
            })
        }
    }
}
