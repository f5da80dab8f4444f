//! Takes the descriptor and the state out of one IO, and puts them into another.
//!
//! It is the descriptor itself that moves: closing a duplicate would drop the process's `fcntl` locks.
//! The sender's IO is left alone until its item is in, so a push that fails changes nothing. The sender
//! then closes it as Ruby does, which ends the calls that are blocked on it, but keeps the descriptor
//! open. A popper that comes sooner waits, or it might close a number that the sender still uses.
#![allow(deprecated, reason = "Ruby has no calls for most of an `rb_io_t`")]

mod stream;

use std::{
    os::fd::{OwnedFd, RawFd},
    sync::Arc,
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::*};

use self::stream::{Claim, Stream, duplicate_if_borrowed, file, finish_writing, open_file};
use super::{
    call::{call, uninterrupted},
    globals::error_class,
    raw,
};
use crate::{fork, guard::Lock};

/// An IO's stream on its way to another. Clones share it: the first to open it gets it, and the last to
/// be dropped closes it if none did. It may be dropped on any thread.
#[derive(Clone)]
pub(crate) struct MovedIo(Arc<Lock<State>>);

enum State {
    /// The sender, a thread of that fork generation, has yet to hand it over.
    Promised {
        generation: u64,
        /// For an IO that doesn't own its descriptor. It is made early, while failing costs nothing.
        duplicate: Option<OwnedFd>,
    },
    Ready(Stream),
    /// The IO was closed first, so a closed one arrives.
    Closed,
    Opened,
}

impl MovedIo {
    /// Does what can fail, and leaves `io` as it is but for flushing it. Once a popper can have the
    /// result, [`take_from`](Self::take_from) or [`abandon`](Self::abandon) must follow.
    ///
    /// # Safety
    ///
    /// `io` is a pinned IO, and the caller has the GVL.
    pub(crate) unsafe fn promise(io: VALUE) -> Result<Self, Error> {
        // SAFETY: the caller's promise, and `protect` lets Ruby raise.
        let duplicate = raw::protect(|| unsafe {
            if (*open_file(io)).wbuf.len > 0 {
                rb_sys::rb_io_flush(io);
            }
            raw::with_free_descriptor(|| duplicate_if_borrowed(open_file(io)))
        })?;
        let state = State::Promised {
            generation: fork::generation(),
            duplicate: duplicate.map_err(raw::system_error)?,
        };
        Ok(Self(Arc::new(state.into())))
    }

    /// Closes `io` and keeps its stream, even if it returns an error.
    ///
    /// # Safety
    ///
    /// `io` is a pinned IO, and the caller has the GVL.
    pub(crate) unsafe fn take_from(&self, io: VALUE) -> Result<(), Error> {
        let mut duplicate = self.0.with(|state| match state {
            State::Promised { duplicate, .. } => duplicate.take(),
            _ => None,
        });
        let mut claim = None;
        // SAFETY: the caller's promise, and `uninterrupted` lets Ruby raise.
        let closed = uninterrupted(&mut || unsafe {
            finish_writing(io);
            claim = Claim::new(io, &mut duplicate);
            if claim.is_some() {
                rb_sys::rb_io_close(io);
            }
        });
        // SAFETY: the caller's promise. A write or a signal handler may have raised before the claim.
        let stream = unsafe {
            let claim = claim.or_else(|| Claim::new(io, &mut duplicate));
            claim.and_then(|claim| claim.into_stream(io))
        };
        let new = stream.map_or(State::Closed, State::Ready);
        drop(self.0.with(|state| std::mem::replace(state, new)));
        closed
    }

    /// Lets a popper go on without the stream, if that has only been promised.
    pub(crate) fn abandon(&self) {
        drop(self.0.with(|state| {
            matches!(state, State::Promised { .. }).then(|| std::mem::replace(state, State::Closed))
        }));
    }

    /// The sender needs only its GVL and a close, so this looks again at short intervals.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    unsafe fn await_sender(&self) {
        let is_due = |state: &mut _| matches!(state, State::Promised { generation, .. } if *generation == fork::generation());
        let mut pause = 0.0_f64;
        while self.0.with(is_due) {
            // SAFETY: the caller's promise. `sleep` lets a scheduler run the sender's fiber.
            unsafe {
                let sleep = rb_sys::rb_intern(c"sleep".as_ptr());
                call(rb_sys::rb_mKernel, sleep, &[rb_sys::rb_float_new(pause)]);
            }
            pause = (2.0 * pause).clamp(0.000_01, 0.01);
        }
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
            self.await_sender();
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
        match self.0.with(|state| std::mem::replace(state, State::Opened)) {
            // SAFETY: `io` is on our stack, and has an `rb_io_t` with no descriptor.
            State::Ready(stream) => unsafe { stream.put_into(io.as_raw()) }.map(|()| io),
            // A fork has left the sender behind.
            State::Closed | State::Promised { .. } => Ok(io),
            State::Opened => {
                let message = "the moved IO has gone to another reader already";
                Err(Error::new(error_class(&Ruby::get_with(io)), message))
            }
        }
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
