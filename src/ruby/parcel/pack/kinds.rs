//! The steps and the children that each kind of object is packed as.

use magnus::Ruby;
use rb_sys::{VALUE, ruby_value_type::*};

use super::{Packer, Purpose, hooks, refusal::Refusal};
use crate::ruby::{
    object::{
        children::{self, is_transparent},
        plain_hash,
    },
    parcel::format::Op,
    vm::{
        call::call_core,
        globals,
        raw::{self, Header},
    },
};

impl Packer {
    /// Writes the step that makes `object`, and opens the frames that fill it.
    pub(super) unsafe fn copy(&mut self, ruby: &Ruby, object: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
        unsafe {
            let header = Header::of(object);
            let (kind, class) = (header.kind(), header.class);
            if class == 0 || matches!(kind, RUBY_T_IMEMO | RUBY_T_ICLASS) {
                return Err(Refusal::Uncopyable(raw::NIL));
            }
            self.seen.add(object);
            if header.is_frozen() {
                self.open(Op::Freeze, self.children.len());
            }
            match kind {
                RUBY_T_STRING if class == rb_sys::rb_cString => self.text(Op::String, object)?,
                RUBY_T_ARRAY if class == rb_sys::rb_cArray => {
                    self.out.step(Op::Array, rb_sys::RARRAY_LEN(object) as u64);
                    self.open_with(Op::Elements, |out| children::elements(object, out));
                }
                RUBY_T_HASH if class == rb_sys::rb_cHash => {
                    let op = if header.passes_as_keywords() {
                        Op::Keywords
                    } else {
                        Op::Hash
                    };
                    self.out.step(op, rb_sys::rb_hash_size_num(object) as u64);
                    self.hash(object);
                }
                _ => return self.instance(ruby, object, header),
            }
            self.open_with(Op::Ivars, |out| children::ivars(object, out));
        }
        Ok(())
    }

    /// Any object but a plain String, Array or Hash.
    #[inline(never)]
    unsafe fn instance(
        &mut self,
        ruby: &Ruby,
        object: VALUE,
        header: Header,
    ) -> Result<(), Refusal> {
        // SAFETY: the caller's promise, and each list is asked of the kind that it is for.
        unsafe {
            let (kind, class) = (header.kind(), rb_sys::rb_class_real(header.class));
            let exception = children::is_a(object, rb_sys::rb_eException);
            let as_it_is = self.purpose == Purpose::StoreAsItIs && is_transparent(kind);
            let hook = if exception || as_it_is {
                None
            } else {
                hooks::find(header.class)
            };
            if class != header.class {
                // A hook answers for its object's own methods, as OpenStruct's does.
                self.singleton(object, class, exception || hook.is_some())?;
            }
            if let Some(hook) = hook {
                return self.hook(object, class, hook);
            }
            let set = kind == RUBY_T_DATA && children::is_set(object);
            match kind {
                RUBY_T_FILE => return self.io(ruby, object, class),
                _ if is_transparent(kind) || set || exception => {}
                _ => return self.marshal(object),
            }
            if rb_sys::rb_get_alloc_func(class).is_none() {
                return Err(Refusal::Uncopyable(object));
            }
            self.refer(Op::Allocate, class);
            match kind {
                _ if exception => return self.exception(ruby, object),
                RUBY_T_STRING => self.text(Op::Text, object)?,
                RUBY_T_ARRAY => self.open_with(Op::Elements, |out| children::elements(object, out)),
                RUBY_T_HASH => self.hash(object),
                RUBY_T_STRUCT if children::is_a(object, rb_sys::rb_cRange) => {
                    self.open_with(Op::Bounds, |out| children::bounds(object, out));
                }
                RUBY_T_STRUCT => self.open_with(Op::Fields, |out| children::fields(object, out)),
                RUBY_T_DATA => {
                    self.identity(object, globals::get().set);
                    self.open_with(Op::Members, |out| children::members(object, out));
                }
                _ => {}
            }
            self.open_with(Op::Ivars, |out| children::ivars(object, out));
        }
        Ok(())
    }

    #[inline]
    unsafe fn text(&mut self, op: Op, string: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise; the bytes are copied before any safepoint.
        unsafe {
            let len = rb_sys::RSTRING_LEN(string) as usize;
            self.make_room(len)?;
            let encoding = Header::of(string).encoding();
            let encoding = encoding.unwrap_or_else(|| rb_sys::rb_enc_get_index(string) as _);
            (self.out).step_with_text(op, encoding as _, raw::string_bytes(string));
        }
        Ok(())
    }

    unsafe fn hash(&mut self, hash: VALUE) {
        let ids = &globals::get().ids;
        // SAFETY: the caller's promise.
        unsafe {
            if plain_hash::is_plain(hash) {
                return self.open_with(Op::Pairs, |out| children::pairs(hash, out));
            }
            self.identity(hash, rb_sys::rb_cHash);
            // Opened first to be written last: the unpacker expects `Freeze` right after the pairs.
            self.open_with(Op::Pairs, |out| children::pairs(hash, out));
            for (op, reader) in [
                (Op::Default, ids.default),
                (Op::DefaultProc, ids.default_proc),
            ] {
                let default = call_core(hash, rb_sys::rb_cHash, reader, &[]);
                if default != raw::NIL {
                    self.open_with(op, |out| out.push(default));
                }
            }
        }
    }

    unsafe fn identity(&mut self, table: VALUE, core: VALUE) {
        let reader = globals::get().ids.compares_by_identity;
        // SAFETY: the caller's promise.
        if raw::is_truthy(unsafe { call_core(table, core, reader, &[]) }) {
            self.out.step(Op::CompareByIdentity, 0);
        }
    }
}
