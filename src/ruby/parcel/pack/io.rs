//! Moves the IOs in an item. They are closed once all of it is packed, before any popper can have
//! their descriptors, and are opened again if the item doesn't go in.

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

/// The IOs of all that a packer has packed. Dropping it gives them their streams back.
pub(super) struct Moves {
    ios: Pins,
    /// The streams of the first so many. They aren't on the stack, so that they are closed if the
    /// fiber is never resumed.
    streams: Option<Hidden<Vec<MovedIo>>>,
}

impl Contents for Vec<MovedIo> {}

impl Moves {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            ios: Pins::new(),
            streams: None,
        }
    }

    fn taken(&self) -> usize {
        self.streams.as_ref().map_or(0, |it| it.get().len())
    }

    /// Closes the IOs of the item that has just been packed, and returns their streams.
    #[inline]
    pub(super) fn take(&mut self) -> Result<Vec<MovedIo>, Error> {
        match self.ios.is_empty() {
            true => Ok(Vec::new()),
            false => self.take_some(),
        }
    }

    #[cold]
    fn take_some(&mut self) -> Result<Vec<MovedIo>, Error> {
        let first = self.taken();
        let streams = match &mut self.streams {
            Some(streams) => streams,
            // SAFETY: a packer has the GVL, and lives on the stack.
            none => none.insert(raw::protect(|| unsafe { Hidden::new(Vec::new) })?),
        };
        for index in first..self.ios.len() {
            streams.get_mut().push(MovedIo::default());
            // SAFETY: a packer has the GVL, and this is a pinned IO.
            unsafe { streams.get()[index].take_from(self.ios[index])? };
        }
        Ok(streams.get()[first..].to_vec())
    }

    #[cold]
    fn end(&mut self, give_back: bool) {
        let streams = self
            .streams
            .take()
            .map(|mut it| std::mem::take(it.get_mut()));
        for (index, stream) in streams.iter().flatten().enumerate().filter(|_| give_back) {
            // SAFETY: a packer has the GVL, and pins the IO. It fails only for want of memory, and
            // the error that ended the push matters more.
            _ = unsafe { stream.give_back(self.ios[index]) };
        }
        self.ios.truncate(0);
    }
}

impl Drop for Moves {
    #[inline]
    fn drop(&mut self) {
        if self.streams.is_some() {
            self.end(true);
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
            let index = raw::fixnum(self.moves.ios.len() - self.moves.taken());
            self.moves.ios.push(io);
            self.open_with(Op::Ivars, |out| children::ivars(io, out));
            self.open_with(Op::Io, |out| {
                let parts = [class, index].into_iter().chain(io::fields(io));
                parts.for_each(|it| out.push(it));
            });
        }
        Ok(())
    }

    /// Call it once the item is in its container. Otherwise its IOs stay the sender's.
    #[inline]
    pub(crate) fn finish_move(&mut self) {
        if self.moves.streams.is_some() {
            self.moves.end(false);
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
