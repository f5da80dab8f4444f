//! Packs what needs Ruby's help: `Marshal` hooks and singleton classes.
//!
//! Every function needs the GVL and pinned objects, and lets Ruby raise.

use magnus::{Error, RArray, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{Packer, refusal::Refusal};
use crate::ruby::{
    object::children,
    parcel::format::Op,
    vm::{
        call::{call, defines},
        globals, raw,
    },
};

/// Hooks that each return another object with a hook would never end.
pub(super) const MAX_NESTED_HOOKS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hook {
    MarshalDump,
    Dump,
}

pub(super) unsafe fn find(class: VALUE) -> Option<Hook> {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise.
    unsafe {
        let marshal_dump = defines(class, ids.marshal_dump).then_some(Hook::MarshalDump);
        marshal_dump.or_else(|| defines(class, ids.dump).then_some(Hook::Dump))
    }
}

/// Runs user code for `object`. What it raises may yet be forgiven, inside an exception.
pub(super) fn attempt(object: VALUE, work: impl FnOnce() -> VALUE) -> Result<VALUE, Refusal> {
    raw::protect(work).map_err(|error| Refusal::Raised(object, error))
}

impl Packer {
    pub(super) unsafe fn hook(
        &mut self,
        object: VALUE,
        class: VALUE,
        hook: Hook,
    ) -> Result<(), Refusal> {
        let ids = &globals::get().ids;
        // SAFETY: the caller's promise.
        unsafe {
            match hook {
                Hook::MarshalDump
                    if defines(class, ids.marshal_load)
                        && rb_sys::rb_get_alloc_func(class).is_some() =>
                {
                    let data = attempt(object, || call(object, ids.marshal_dump, &[]))?;
                    self.refer(Op::Allocate, class);
                    self.open_hook(Op::MarshalLoad, &[data])
                }
                // It may have a loader that only `Marshal` knows of, as Complex has.
                Hook::MarshalDump if raw::Header::of(object).kind() == rb_sys::RUBY_T_COMPLEX => {
                    self.marshal(object)
                }
                Hook::Dump if defines(raw::Header::of(class).class, ids.load) => {
                    let text = attempt(object, || {
                        let mut text = call(object, ids.dump, &[rb_sys::rb_int2inum(-1)]);
                        // A frozen String would go by reference, and `_load` may change its argument.
                        rb_sys::rb_obj_dup(rb_sys::rb_string_value(&mut text))
                    })?;
                    self.out.step(Op::Placeholder, 0);
                    self.open_hook(Op::Load, &[class, text])
                }
                _ => Err(Refusal::Uncopyable(object)),
            }
        }
    }

    /// For what only `Marshal` itself can read, such as a Process::Status.
    pub(super) unsafe fn marshal(&mut self, object: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            let text = attempt(object, || rb_sys::rb_marshal_dump(object, raw::NIL))?;
            self.out.step(Op::Placeholder, 0);
            self.open_hook(Op::Load, &[raw::NIL, text])
        }
    }

    unsafe fn open_hook(&mut self, op: Op, arguments: &[VALUE]) -> Result<(), Refusal> {
        if self.open_hooks == MAX_NESTED_HOOKS {
            return Err(Refusal::EndlessHooks);
        }
        self.open_hooks += 1;
        self.open_with(op, |out| {
            // SAFETY: the caller's promise.
            arguments.iter().for_each(|&it| unsafe { out.push(it) })
        });
        Ok(())
    }

    /// Keeps the modules that `object` was extended with, and refuses methods of its own.
    pub(super) unsafe fn singleton(
        &mut self,
        object: VALUE,
        class: VALUE,
        forgiven: bool,
    ) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        let (singleton, class) =
            unsafe { (raw::value(raw::Header::of(object).class), raw::value(class)) };
        let raised = |error| Refusal::Raised(object, error);
        // SAFETY: the caller's promise.
        if !forgiven && unsafe { has_own_methods(object) }? {
            return Err(Refusal::SingletonMethods(object));
        }
        let modules = extensions(singleton, class).map_err(raised)?;
        // SAFETY: the Array is on our stack.
        self.open_with(Op::Modules, |out| unsafe {
            children::elements(modules.as_raw(), out)
        });
        Ok(())
    }
}

pub(super) unsafe fn has_own_methods(object: VALUE) -> Result<bool, Refusal> {
    // SAFETY: the caller's promise.
    let (class, real) = unsafe {
        (
            raw::value(raw::Header::of(object).class),
            rb_sys::rb_obj_class(object),
        )
    };
    let any = |list| match class.funcall::<_, _, RArray>(list, (false,)) {
        Ok(names) => Ok(!names.is_empty()),
        Err(error) => Err(Refusal::Raised(object, error)),
    };
    Ok(class.as_raw() != real && (any("instance_methods")? || any("private_instance_methods")?))
}

/// In the order to extend with.
fn extensions(singleton: Value, class: Value) -> Result<RArray, Error> {
    let inherited: Value = class.funcall("included_modules", ())?;
    let all: Value = singleton.funcall("included_modules", ())?;
    all.funcall::<_, _, Value>("-", (inherited,))?
        .funcall("reverse", ())
}
