//! Takes the descriptor and the state out of one IO, and puts them into another.
//!
//! `Ractor#send` hands over the IO's whole `rb_io_t`, which a thread that is blocked on it still points
//! into. This closes the IO as Ruby does, which ends such calls, but keeps the descriptor open. It is
//! the descriptor itself that moves: closing a duplicate would drop the process's `fcntl` locks.
#![allow(deprecated, reason = "Ruby has no calls for most of an `rb_io_t`")]

mod stream;

use std::{os::fd::RawFd, sync::Arc};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::*};

use self::stream::{Stream, file, open_file};
use super::{call::uninterrupted, globals::error_class, raw};
use crate::guard::Lock;

/// An open stream that no IO has. Clones share it: the first to open it gets it, and the last to be
/// dropped closes it if none did. It may be dropped on any thread.
#[derive(Clone, Default)]
pub(crate) struct MovedIo(Arc<Lock<Option<Stream>>>);

impl MovedIo {
    /// Closes `io`, and keeps its stream. After an error, [`give_back`](Self::give_back) still applies.
    ///
    /// # Safety
    ///
    /// `io` is a pinned IO, and the caller has the GVL.
    pub(crate) unsafe fn take_from(&self, io: VALUE) -> Result<(), Error> {
        // Closing would flush too, but nothing could interrupt that.
        // SAFETY: the caller's promise, and `protect` lets Ruby raise.
        raw::protect(|| unsafe {
            if (*open_file(io)).wbuf.len > 0 {
                rb_sys::rb_io_flush(io);
            }
        })?;
        // SAFETY: as above. The stream is stored before Ruby can raise again.
        uninterrupted(&mut || unsafe {
            match raw::with_free_descriptor(|| Stream::take(open_file(io))) {
                Ok(stream) => drop(self.0.with(|slot| slot.replace(stream))),
                Err(error) => raw::propagate(raw::system_error(error)),
            }
            rb_sys::rb_io_close(io);
        })
    }

    /// Undoes [`take_from`](Self::take_from), unless the stream has been opened or `io` has been
    /// reopened. It runs no Ruby code, so it can't disturb a throw or a kill that is under way.
    ///
    /// # Safety
    ///
    /// `io` is the one that it was taken from, still pinned, and the caller has the GVL.
    pub(crate) unsafe fn give_back(&self, io: VALUE) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        (self.0.with(Option::take)).map_or(Ok(()), |stream| unsafe { stream.give_back(io) })
    }

    /// Makes an instance of `class` that has the stream.
    ///
    /// # Safety
    ///
    /// `class` is that of an IO, `fields` are pinned, and the caller has the GVL.
    pub(crate) unsafe fn open(
        &self,
        class: VALUE,
        [path, options, timeout]: [VALUE; 3],
    ) -> Result<Value, Error> {
        // SAFETY: the caller's promise. `rb_io_make_open_file` raises for anything but an IO.
        let io = raw::protect(|| unsafe {
            let io = rb_sys::rb_obj_alloc(class);
            let file = rb_sys::rb_io_make_open_file(io);
            // Ruby reads these two unchecked, and a subclass's `_load` may have returned anything.
            let checked = |it, kind| match raw::is_heap(it) && raw::Header::of(it).kind() == kind {
                true => it,
                false => raw::NIL,
            };
            // An IO has no write barrier.
            (*file).pathv = checked(path, RUBY_T_STRING);
            (*file).encs.ecopts = checked(options, RUBY_T_HASH);
            #[cfg(ruby_gte_3_2)]
            rb_sys::rb_io_set_timeout(io, timeout);
            _ = timeout;
            raw::value(io)
        })?;
        let Some(stream) = self.0.with(Option::take) else {
            let message = "the moved IO has been taken or closed already";
            return Err(Error::new(error_class(&Ruby::get_with(io)), message));
        };
        // SAFETY: `io` is on our stack, and has an `rb_io_t` with no descriptor.
        unsafe { stream.give_to(io.as_raw()) }.map(|()| io)
    }
}

/// Why an open IO can't move.
///
/// # Safety
///
/// `io` is an open IO, and the caller has the GVL.
pub(crate) unsafe fn obstacle(io: VALUE) -> Option<&'static str> {
    // SAFETY: the caller's promise, and an encoding has a name.
    unsafe {
        let file = file(io);
        if (*file).pid != 0
            || (*file).finalize.is_some()
            || raw::is_truthy((*file).tied_io_for_writing)
        {
            return Some("it is tied to a child process");
        }
        let mut encodings = [(*file).encs.enc2, (*file).encs.enc].into_iter();
        let external = encodings.find_map(|encoding| encoding.as_ref())?;
        let name = std::ffi::CStr::from_ptr(external.name);
        (!(*file).writeconv.is_null() && [c"UTF-16", c"UTF-32"].contains(&name)).then_some(
            "it would write a second byte order mark: name the byte order, as in UTF-16BE",
        )
    }
}

/// The IO's descriptor, unless it is closed.
///
/// # Safety
///
/// `io` is an IO, and the caller has the GVL.
pub(crate) unsafe fn descriptor(io: VALUE) -> Option<RawFd> {
    // SAFETY: the caller's promise.
    unsafe { (!file(io).is_null()).then(|| (*file(io)).fd) }.filter(|&number| number >= 0)
}

/// The objects that [`MovedIo::open`] needs. It raises unless `io` is open.
///
/// # Safety
///
/// `io` is a pinned IO, and the caller has the GVL and lets Ruby raise.
pub(crate) unsafe fn fields(io: VALUE) -> [VALUE; 3] {
    // SAFETY: the caller's promise.
    unsafe {
        let file = open_file(io);
        #[cfg(ruby_gte_3_2)]
        let timeout = (*file).timeout;
        #[cfg(not(ruby_gte_3_2))]
        let timeout = raw::NIL;
        [(*file).pathv, (*file).encs.ecopts, timeout]
    }
}
