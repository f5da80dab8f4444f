//! The steps and the children that each kind of object is packed as.

use magnus::Ruby;
use rb_sys::{VALUE, ruby_value_type::*};

use super::{
    Packer, Purpose, hooks, leaves,
    plan::{Contents, Plan},
    refusal::Refusal,
};
use crate::ruby::{
    object::{bare, children, plain_hash, set_table, snapshot, time, time_zone},
    parcel::format::{Op, immediates::Width},
    vm::{
        call::{call_core, defines, id},
        globals,
        raw::{self, Header},
        version,
    },
};

/// Among fewer objects, looking for Hashes with the same keys doesn't pay.
const FEW: usize = 8;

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
            let core = [rb_sys::rb_cString, rb_sys::rb_cArray, rb_sys::rb_cHash];
            if !core.contains(&class) {
                return self.instance(ruby, object, header);
            }
            if self.freezes(object, header) {
                self.open(Op::Freeze, self.children.len());
            }
            match kind {
                RUBY_T_STRING => self.text(Op::String, object)?,
                RUBY_T_ARRAY => self.array(object)?,
                RUBY_T_HASH => {
                    let size = rb_sys::rb_hash_size_num(object);
                    let is_bare = || bare::has_no_ivars(header) && plain_hash::is_plain(object);
                    let is_record = size > 1
                        && self.seen.len() > FEW
                        && !header.passes_as_keywords()
                        && is_bare();
                    let op = if is_record { Op::Record } else { Op::Hash };
                    self.out.step(op, size as u64);
                    self.hash(object);
                }
                _ => return Err(Refusal::Uncopyable(object)),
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
        // SAFETY: the caller's promise.
        unsafe {
            let (plan, class) = (
                self.plan(object, header)?,
                rb_sys::rb_class_real(header.class),
            );
            let is_hooked = matches!(plan, Plan::Hook(_) | Plan::HookAndIvars(_));
            self.refuse_one_of_a_kind(ruby, object, plan)?;
            if self.freezes(object, header) {
                // What a class's own `freeze` prepares, its hook may leave out.
                let op = if is_hooked { Op::OwnFreeze } else { Op::Freeze };
                self.open(op, self.children.len());
            }
            if plan == Plan::Fill(Contents::Exception) {
                self.keep_message(ruby, object)?;
            }
            if class != header.class {
                // A hook answers for its object's own methods, as OpenStruct's does.
                let forgiven = match plan {
                    Plan::HookAndIvars(_) => header.kind() == RUBY_T_OBJECT,
                    _ => is_hooked || plan == Plan::Fill(Contents::Exception),
                };
                self.singleton(object, class, forgiven)?;
            }
            match plan {
                Plan::Fill(contents) => self.fill(ruby, object, class, contents),
                Plan::Hook(hook) => self.hook(object, class, hook),
                Plan::HookAndIvars(hook) => {
                    self.open_with(Op::Ivars, |out| children::ivars(object, out));
                    self.hook(object, class, hook)
                }
                Plan::Io => self.io(object, class),
                Plan::Snapshot => self.snapshot(object, class),
                Plan::Marshal => self.marshal(object),
                Plan::Refuse => Err(Refusal::Uncopyable(object)),
            }
        }
    }

    #[inline]
    unsafe fn fill(
        &mut self,
        ruby: &Ruby,
        object: VALUE,
        class: VALUE,
        contents: Contents,
    ) -> Result<(), Refusal> {
        // SAFETY: the caller's promise, and each list is asked of the kind that it is for.
        unsafe {
            match contents {
                Contents::Members if class == globals::get().set => {
                    if self.set_table(object)? {
                        self.open_with(Op::Ivars, |out| children::ivars(object, out));
                        return Ok(());
                    }
                    self.out.step(Op::Set, version::set_size(object) as u64)
                }
                _ => self.refer(Op::Allocate, class),
            }
            match contents {
                Contents::Nothing => {}
                Contents::Text => self.text(Op::Text, object)?,
                Contents::Elements => {
                    self.open_with(Op::Elements, |out| children::elements(object, out))
                }
                Contents::Pairs => self.hash(object),
                Contents::Fields => self.open_with(Op::Fields, |out| children::fields(object, out)),
                Contents::Bounds => self.open_with(Op::Bounds, |out| children::bounds(object, out)),
                Contents::Members => {
                    self.identity(object, globals::get().set);
                    self.open_with(Op::Members, |out| children::members(object, out));
                }
                Contents::Time => self.open_with(Op::Time, |out| out.extend(time::state(object))),
                Contents::ZoneRules => return self.zone(object),
                Contents::Exception => return self.exception(ruby, object),
            }
            self.open_with(Op::Ivars, |out| children::ivars(object, out));
        }
        Ok(())
    }

    /// Writes a core Set as its table, if it can. That takes more room than its members, so a cache doesn't.
    #[inline(never)]
    unsafe fn set_table(&mut self, set: VALUE) -> Result<bool, Refusal> {
        // SAFETY: the caller's promise. Making room is no safepoint unless it raises.
        unsafe {
            let is_kept = self.purpose == Purpose::Unfreeze;
            let Some(table) = (!is_kept).then(|| set_table::image(set)).flatten() else {
                return Ok(false);
            };
            self.make_room(table.entries.len() + table.bins.len())?;
            self.out.fill(usize::MAX, |end| {
                end.step(Op::SetTable, table.room as u64);
                end.text(table.entries);
                end.text(table.bins);
            });
        }
        Ok(true)
    }

    #[cold]
    unsafe fn zone(&mut self, zone: VALUE) -> Result<(), Refusal> {
        let first = self.children.len();
        // SAFETY: the caller's promise; each value is pinned in `children`.
        unsafe {
            self.open_with(Op::Ivars, |out| children::ivars(zone, out));
            for index in (first + 1..self.children.len()).step_by(2) {
                let value = self.children[index];
                let value = hooks::attempt(zone, || time_zone::shareable_rules(value))?;
                self.children.set(index, value);
                // This keeps it a reference even where frozen objects are copied.
                if raw::is_heap(value)
                    && Header::of(value).is_known_shareable()
                    && self.references.find(value).is_none()
                {
                    self.references.add(value);
                }
            }
        }
        Ok(())
    }

    /// An object whose state is in C goes by a [snapshot] if it can, and else by `Marshal`.
    unsafe fn snapshot(&mut self, object: VALUE, class: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise. The copier is pinned on our stack, and then the snapshot.
        unsafe {
            let copier = snapshot::copier(class).filter(|_| !defines(class, id(c"_dump_data")));
            let Some(copier) = copier else {
                return self.marshal(object);
            };
            let take = || snapshot::take(object, copier, &mut self.judge).unwrap_or(raw::NIL);
            let snapshot = hooks::attempt(object, take)?;
            if snapshot == raw::NIL {
                return self.marshal(object);
            }
            self.refer(Op::Allocate, class);
            // Opened first to be set last, since one may lead back to the object.
            self.open_with(Op::Ivars, |out| children::ivars(object, out));
            if Header::of(object).kind() == RUBY_T_MATCH {
                self.open_with(Op::MatchParts, |out| {
                    out.extend(snapshot::match_parts(object))
                });
            }
            self.open_with(Op::Restore, |out| out.extend([copier, snapshot]));
        }
        Ok(())
    }

    #[inline]
    unsafe fn array(&mut self, array: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise. Making room is no safepoint unless it raises.
        unsafe {
            let elements = leaves::elements(array);
            if let Some(width) = Width::of(elements) {
                self.make_room(elements.len() * width.bytes())?;
                (self.out).fill(usize::MAX, |end| end.immediates(elements, width));
            } else {
                self.out.step(Op::Array, elements.len() as u64);
                self.open_with(Op::Elements, |out| children::elements(array, out));
            }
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
            if Header::of(hash).passes_as_keywords() {
                self.out.step(Op::Keywords, 0);
            }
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
            self.has_identity_table = true;
            self.out.step(Op::CompareByIdentity, 0);
        }
    }
}
