//! Packs an exception, which always travels: a part of it that can't be copied becomes nil.
//!
//! The unsafe methods need the GVL and pinned objects, and let Ruby raise.

use magnus::Ruby;
use rb_sys::{ID, VALUE};

use super::{Packer, hooks::attempt, refusal::Refusal};
use crate::ruby::{
    object::{children, exception::class_with_receiver, kept_message},
    parcel::format::Op,
    vm::{call::call, globals, raw},
};

/// The packer's state before a value that may be left out.
#[derive(Clone, Copy)]
pub(super) struct Fallback {
    pub(super) frames: usize,
    written: usize,
    seen: usize,
    open_hooks: usize,
}

impl Packer {
    /// Call it before the exception's other frames are opened, so that its copy is asked last.
    pub(super) unsafe fn keep_message(
        &mut self,
        ruby: &Ruby,
        exception: VALUE,
    ) -> Result<(), Refusal> {
        // SAFETY: the caller's promise, and the answers go straight onto a pinned list.
        unsafe {
            let answers = kept_message::ask(ruby, raw::value(exception));
            let answers = answers.map_err(|error| Refusal::Raised(exception, error))?;
            if answers != [raw::NIL; 2] {
                self.open_with(Op::Message, |out| out.extend(answers));
            }
        }
        Ok(())
    }

    /// An exception keeps its message, cause and the rest in hidden instance variables.
    pub(super) unsafe fn exception(
        &mut self,
        ruby: &Ruby,
        exception: VALUE,
    ) -> Result<(), Refusal> {
        let ids = &globals::get().ids;
        let first = self.children.len();
        // SAFETY: the caller's promise; each value is pinned in `children`.
        unsafe {
            children::ivars(exception, &mut self.children);
            let forgiving = |work: &dyn Fn() -> VALUE| match attempt(exception, work) {
                Err(refusal) if refusal.is_the_objects(ruby) => Ok(raw::UNDEF),
                outcome => outcome,
            };
            for index in (first..self.children.len()).step_by(2) {
                let value = self.children[index + 1];
                let value = match raw::from_fixnum(self.children[index]) as ID {
                    _ if value == raw::NIL => value,
                    id if id == ids.mesg => forgiving(&|| rb_sys::rb_String(value))?,
                    id if id == ids.bt => forgiving(&|| call(exception, ids.backtrace, &[]))?,
                    // They belong to the VM's own frames.
                    id if id == ids.bt_locations => raw::UNDEF,
                    _ => value,
                };
                self.children.set(index + 1, value);
            }
            self.open(Op::SoftIvars, first);
            // It is in a variable that has no name, or inside the message.
            if class_with_receiver(exception).is_some() {
                let receiver = forgiving(&|| call(exception, ids.receiver, &[]))?;
                self.open_with(Op::Receiver, |out| out.push(receiver));
            }
        }
        Ok(())
    }

    /// Comes before each value of a frame for `op`, in an exception's own frames and beneath them.
    pub(super) fn set_fallback(&mut self, op: Op) {
        let may_be_nil = match op {
            Op::SoftIvars | Op::Receiver => true,
            // A hook is never given a nil that it didn't dump, so there its whole object is left out.
            Op::Elements
            | Op::Pairs
            | Op::Members
            | Op::Fields
            | Op::Ivars
            | Op::Default
            | Op::DefaultProc => {
                (self.fallbacks.last()).is_some_and(|it| it.open_hooks == self.open_hooks)
            }
            _ => false,
        };
        if may_be_nil {
            let (frames, written, seen) = (self.frames.len(), self.out.len(), self.seen.len());
            self.fallbacks.pop_if(|fallback| fallback.frames == frames);
            self.fallbacks.push(Fallback {
                frames,
                written,
                seen,
                open_hooks: self.open_hooks,
            });
        }
    }

    /// Leaves out the `refused` object, or the least that holds it, if that is inside an exception.
    #[cold]
    pub(super) unsafe fn fall_back(
        &mut self,
        ruby: &Ruby,
        refused: VALUE,
        refusal: Refusal,
    ) -> Result<(), Refusal> {
        let Some(&fallback) = (self.fallbacks.last()).filter(|_| refusal.is_the_objects(ruby))
        else {
            return Err(refusal);
        };
        // SAFETY: the caller's promise. It stays pinned for the error that may yet name it.
        unsafe { self.earlier.push(refused) };
        self.frames.truncate(fallback.frames);
        let frame = self.frames[fallback.frames - 1];
        self.children.truncate(frame.end);
        self.out.truncate(fallback.written);
        self.seen.truncate(fallback.seen);
        self.incomplete.split_off(&fallback.seen);
        self.open_hooks = fallback.open_hooks;
        // The exception's own fields are left unset.
        let is_own = matches!(frame.op, Op::SoftIvars | Op::Receiver);
        self.out.step(
            Op::Immediate,
            if is_own { raw::UNDEF } else { raw::NIL } as _,
        );
        self.note_incomplete(refused);
        Ok(())
    }

    /// Only an exception may do with a copy that lacks a part.
    #[cold]
    pub(super) fn repeat_incomplete(&mut self, number: usize) -> Result<(), Refusal> {
        match self.incomplete.get(&number) {
            Some(&part) if self.fallbacks.is_empty() => return Err(Refusal::Uncopyable(part)),
            Some(&part) => self.note_incomplete(part),
            None => {}
        }
        Ok(())
    }

    /// All that is being copied inside the nearest exception lacks `part`.
    fn note_incomplete(&mut self, part: VALUE) {
        let mut latest = None;
        for frame in self.frames.iter().rev() {
            let is_new = latest.replace(frame.owner) != Some(frame.owner);
            // All round an object that is noted already has been noted with it.
            if matches!(frame.op, Op::SoftIvars | Op::Receiver)
                || is_new && self.incomplete.insert(frame.owner, part).is_some()
            {
                return;
            }
        }
    }
}
