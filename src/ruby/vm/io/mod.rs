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
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::*};

use self::stream::{Claim, Stream, duplicate_if_borrowed, file, open_file};
use super::{
    call::{call, uninterrupted},
    globals::error_class,
    raw,
};
use crate::{fork, guard::Lock};

/// An IO's stream on its way to another. Clones share it: the first to open it gets it, and the last to
/// be dropped closes it if none did. It may be dropped on any thread.
#[derive(Clone)]
pub(crate) struct MovedIo(Arc<Transit>);

struct Transit {
    state: Lock<State>,
    /// A popper's wait for the sender has ended in an error. Relaxed: that popper reads it.
    was_interrupted: AtomicBool,
}

enum State {
    /// The sender, a thread of that fork generation, has yet to hand it over.
    Promised {
        generation: u64,
        sender: Caller,
        /// For an IO that doesn't own its descriptor. It is made early, while failing costs nothing.
        duplicate: Option<OwnedFd>,
    },
    Ready(Stream),
    /// The IO was closed first, so a closed one arrives.
    Closed,
    Opened,
}

/// A thread and its fiber, by their object IDs, which compaction doesn't change.
#[derive(Clone, Copy)]
struct Caller {
    thread: VALUE,
    fiber: VALUE,
}

impl Caller {
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    unsafe fn current() -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            Self {
                thread: rb_sys::rb_obj_id(rb_sys::rb_thread_current()),
                fiber: rb_sys::rb_obj_id(rb_sys::rb_fiber_current()),
            }
        }
    }

    /// Whether it can run while the current fiber sleeps.
    ///
    /// # Safety
    ///
    /// As for [`current`](Self::current).
    unsafe fn can_be_awaited(self) -> bool {
        // SAFETY: the caller's promise.
        let (current, scheduler) =
            unsafe { (Self::current(), rb_sys::rb_fiber_scheduler_current()) };
        self.thread != current.thread || (self.fiber != current.fiber && scheduler != raw::NIL)
    }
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
        let (sender, duplicate) = raw::protect(|| unsafe {
            if (*open_file(io)).wbuf.len > 0 {
                rb_sys::rb_io_flush(io);
            }
            let sender = Caller::current();
            (
                sender,
                raw::with_free_descriptor(|| duplicate_if_borrowed(open_file(io))),
            )
        })?;
        let state = State::Promised {
            generation: fork::generation(),
            sender,
            duplicate: duplicate.map_err(raw::system_error)?,
        };
        Ok(Self(Arc::new(Transit {
            state: state.into(),
            was_interrupted: false.into(),
        })))
    }

    /// Closes `io` and keeps its stream, even if it returns an error.
    ///
    /// # Safety
    ///
    /// `io` is a pinned IO, and the caller has the GVL.
    pub(crate) unsafe fn take_from(&self, io: VALUE) -> Result<(), Error> {
        let mut has_begun = false;
        // SAFETY: the caller's promise. `uninterrupted` lets Ruby raise, and this frame owns nothing.
        let outcome = uninterrupted(&mut || unsafe {
            has_begun = true;
            if let Err(error) = self.close_and_keep(io) {
                raw::propagate(error);
            }
        });
        match has_begun {
            true => outcome,
            // SAFETY: the caller's promise. A signal handler has raised on the way in.
            false => raw::ensure(outcome, || unsafe { self.close_and_keep(io) }),
        }
    }

    /// Other threads run only within Ruby's close, and find the IO closed after it.
    ///
    /// # Safety
    ///
    /// As for [`take_from`](Self::take_from).
    unsafe fn close_and_keep(&self, io: VALUE) -> Result<(), Error> {
        let mut duplicate = self.0.state.with(|state| match state {
            State::Promised { duplicate, .. } => duplicate.take(),
            _ => None,
        });
        let mut closed = Ok(());
        // SAFETY: the caller's promise, and `protect` lets Ruby raise.
        let stream = unsafe {
            Claim::new(io, &mut duplicate).and_then(|claim| {
                closed = raw::protect(|| _ = rb_sys::rb_io_close(io));
                claim.into_stream(io)
            })
        };
        let new = stream.map_or(State::Closed, State::Ready);
        drop(self.0.state.with(|state| std::mem::replace(state, new)));
        closed
    }

    /// Lets a popper go on without the stream, if that has only been promised.
    pub(crate) fn abandon(&self) {
        drop(self.0.state.with(|state| {
            matches!(state, State::Promised { .. }).then(|| std::mem::replace(state, State::Closed))
        }));
    }

    /// Whether [`open`](Self::open) has just failed in its wait, which says nothing about the item.
    pub(crate) fn take_interruption(&self) -> bool {
        self.0.was_interrupted.swap(false, Relaxed)
    }

    /// The sender needs only its GVL and a close, so this looks again at short intervals. It returns
    /// false if the sender can't go on until the caller does.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    unsafe fn await_sender(&self) -> bool {
        let due_from = |state: &mut State| match *state {
            State::Promised {
                generation, sender, ..
            } => (generation == fork::generation()).then_some(sender),
            _ => None,
        };
        let mut pause = 0.0_f64;
        while let Some(sender) = self.0.state.with(due_from) {
            // SAFETY: the caller's promise.
            if !unsafe { sender.can_be_awaited() } {
                return false;
            }
            // SAFETY: the caller's promise. `sleep` lets a scheduler run the sender's fiber.
            unsafe {
                let sleep = rb_sys::rb_intern(c"sleep".as_ptr());
                call(rb_sys::rb_mKernel, sleep, &[rb_sys::rb_float_new(pause)]);
            }
            pause = (2.0 * pause).clamp(0.000_01, 0.01);
        }
        true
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
        // SAFETY: the caller's promise, and `protect` lets Ruby raise.
        let awaited = raw::protect(|| unsafe { self.await_sender() });
        if !matches!(awaited, Ok(true)) {
            self.0.was_interrupted.store(true, Relaxed);
            awaited?;
            let message = "can't take a moved IO in the middle of the call that moves it, as from a \
                           signal handler or a finalizer: try again once that call has returned";
            // SAFETY: the caller has the GVL.
            let ruby = unsafe { Ruby::get_unchecked() };
            return Err(Error::new(ruby.exception_thread_error(), message));
        }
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
            let mut options = checked(options, RUBY_T_HASH);
            // Ruby aborts unless it is frozen. It isn't yet if this IO is inside its own options.
            if options != raw::NIL && rb_sys::rb_obj_frozen_p(options) != raw::TRUE {
                options = rb_sys::rb_obj_freeze(rb_sys::rb_hash_dup(options));
            }
            (*file).encs.ecopts = options;
            #[cfg(ruby_gte_3_2)]
            rb_sys::rb_io_set_timeout(io, timeout);
            _ = timeout;
            raw::value(io)
        })?;
        match self
            .0
            .state
            .with(|state| std::mem::replace(state, State::Opened))
        {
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
