//! Moves the IOs in an item. They stay the sender's until the item is in its container.

use std::ffi::CStr;

use magnus::{Error, Value, value::ReprValue};
use rb_sys::{VALUE, ruby_fl_type::RUBY_FL_FINALIZE};

use super::{Packer, Transfer, refusal::Refusal};
use crate::ruby::{
    gc::{
        hidden::{Contents, Hidden},
        pins::Pins,
    },
    object::children,
    parcel::format::Op,
    vm::{
        io::{self, MovedIo},
        raw,
    },
};

/// The IOs of all that a packer has packed.
pub(super) struct Moves {
    ios: Pins,
    /// For the first so many. They aren't on the stack, in case the fiber is never resumed.
    promised: Option<Hidden<Promises>>,
}

/// Dropping it ends the wait of any popper whose stream won't come after all.
#[derive(Default)]
struct Promises(Vec<MovedIo>);

impl Contents for Promises {}

impl Drop for Promises {
    fn drop(&mut self) {
        self.0.iter().for_each(MovedIo::abandon);
    }
}

impl Moves {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            ios: Pins::new(),
            promised: None,
        }
    }

    fn promised(&self) -> &[MovedIo] {
        self.promised.as_ref().map_or(&[], |it| &it.get().0)
    }

    /// The streams that the item which has just been packed is to get.
    #[inline]
    pub(super) fn take(&mut self) -> Result<Vec<MovedIo>, Error> {
        match self.ios.is_empty() {
            true => Ok(Vec::new()),
            false => self.promise_some(),
        }
    }

    #[cold]
    fn promise_some(&mut self) -> Result<Vec<MovedIo>, Error> {
        let first = self.promised().len();
        let promised = match &mut self.promised {
            Some(promised) => promised,
            // SAFETY: a packer has the GVL, and lives on the stack.
            none => none.insert(raw::protect(|| unsafe { Hidden::new(Promises::default) })?),
        };
        for index in first..self.ios.len() {
            // SAFETY: a packer has the GVL, and this is a pinned IO.
            let stream = unsafe { MovedIo::promise(self.ios[index])? };
            promised.get_mut().0.push(stream);
        }
        Ok(self.promised()[first..].to_vec())
    }

    /// An error with one IO doesn't keep the others from being handed over.
    #[cold]
    #[allow(clippy::manual_try_fold, reason = "it must go on after an error")]
    fn hand_over(&self) -> Result<(), Error> {
        let streams = self.promised().iter().enumerate();
        streams.fold(Ok(()), |outcome, (index, stream)| {
            // SAFETY: a packer has the GVL, and pins the IO.
            raw::ensure(outcome, || unsafe { stream.take_from(self.ios[index]) })
        })
    }
}

impl Drop for Moves {
    #[inline]
    fn drop(&mut self) {
        // Now, not at the next GC: a duplicate would keep a pipe open.
        if let Some(promised) = &mut self.promised {
            drop(std::mem::take(promised.get_mut()));
        }
    }
}

impl Packer {
    /// # Safety
    ///
    /// As for the packer's other methods; `io` is an IO.
    pub(super) unsafe fn io(&mut self, io: VALUE, class: VALUE) -> Result<(), Refusal> {
        // An IO that an exception happens to refer to was never meant to be moved.
        let is_moved = self.transfer == Transfer::Move && self.fallbacks.is_empty();
        // SAFETY: the caller's promise.
        unsafe {
            if self.is_in_named_tempfile()? {
                return Err(Refusal::Io(io, TEMPFILE));
            }
            let descriptor = io::descriptor(io);
            let obstacle = descriptor.and_then(|_| io::obstacle(io));
            if let Some(advice) = obstacle.or((!is_moved).then(|| advice(descriptor))) {
                return Err(Refusal::Io(io, advice));
            }
            self.out.step(Op::Placeholder, 0);
            let index = raw::fixnum(self.moves.ios.len() - self.moves.promised().len());
            self.moves.ios.push(io);
            self.open_with(Op::Ivars, |out| children::ivars(io, out));
            self.open_with(Op::Io, |out| {
                let parts = [class, index].into_iter().chain(io::fields(io));
                parts.for_each(|it| out.push(it));
            });
        }
        Ok(())
    }

    /// Closes the sender's IOs. Call it as soon as the item is in its container: a popper waits for it.
    #[inline]
    pub(crate) fn finish_move(&self) -> Result<(), Error> {
        match self.moves.promised {
            Some(_) => self.moves.hand_over(),
            None => Ok(()),
        }
    }

    /// Whether the object being packed is part of a Tempfile, whose finalizer would delete the file.
    unsafe fn is_in_named_tempfile(&self) -> Result<bool, Refusal> {
        for owner in self.frames.iter().map(|frame| self.object(frame.owner)) {
            // SAFETY: the caller's promise, and the packer pins the owners.
            unsafe {
                if raw::Header::of(owner).flags & RUBY_FL_FINALIZE as VALUE != 0
                    && is_tempfile(owner)
                {
                    let path = raw::value(owner).funcall::<_, _, Value>("path", ());
                    return Ok(path
                        .map_err(|error| Refusal::Raised(owner, error))?
                        .to_bool());
                }
            }
        }
        Ok(false)
    }
}

const TEMPFILE: &str = "its Tempfile would delete it once collected here: make it with Tempfile.create, \
                        or unlink it first, and push it with move: true";

/// For an IO that could move, but wasn't asked to.
fn advice(descriptor: Option<i32>) -> &'static str {
    match descriptor {
        None => "it is closed",
        Some(0..=2) => "leave it out: each Ractor has its own $stdin, $stdout and $stderr",
        Some(_) => "open another there, or push it with move: true, which closes it here",
    }
}

/// By name, since the program may not have loaded the class.
unsafe fn is_tempfile(object: VALUE) -> bool {
    // SAFETY: the caller has the GVL and lets Ruby raise, and each name is read before a safepoint.
    unsafe {
        let parent = |&class: &VALUE| Some(rb_sys::rb_class_superclass(class));
        std::iter::successors(Some(rb_sys::rb_obj_class(object)), parent)
            .take_while(|&class| class != rb_sys::rb_cBasicObject)
            .any(|class| CStr::from_ptr(rb_sys::rb_class2name(class)) == c"Tempfile")
    }
}
