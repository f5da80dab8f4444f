//! Reads an IO's state, and makes another IO from it.
#![allow(deprecated, reason = "Ruby has no call that gives an IO's `rb_io_t`")]

use std::os::fd::{BorrowedFd, IntoRawFd, OwnedFd};

use magnus::{Error, RArray, RString, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::{FMODE_APPEND, FMODE_READABLE, FMODE_WRITABLE};

use crate::ruby::vm::raw;

/// Readers and writers of the settings that carry over, where the IO and the Ruby have them.
const SETTINGS: [(&str, &str); 5] = [
    ("sync", "sync="),
    ("lineno", "lineno="),
    ("close_on_exec?", "close_on_exec="),
    ("timeout", "timeout="),
    ("do_not_reverse_lookup", "do_not_reverse_lookup="),
];

pub(crate) fn duplicate(io: Value) -> Result<OwnedFd, Error> {
    // SAFETY: we have the GVL, and `io` is an IO. Ruby raises if it is closed.
    let descriptor = raw::protect(|| unsafe { rb_sys::rb_io_descriptor(io.as_raw()) })?;
    // SAFETY: it is open, and no other thread of this Ractor runs before the duplicate is made.
    unsafe { BorrowedFd::borrow_raw(descriptor) }
        .try_clone_to_owned()
        .map_err(raw::system_error)
}

/// The IO's mode bits, and how many bytes it has read ahead.
fn inspect(io: Value) -> Result<(u32, usize), Error> {
    // SAFETY: we have the GVL, and `io` is an IO. The first call raises unless it is open.
    raw::protect(|| unsafe {
        rb_sys::rb_io_descriptor(io.as_raw());
        let file = (*(io.as_raw() as *const rb_sys::RFile)).fptr;
        #[cfg(ruby_gte_3_3)]
        let mode = rb_sys::rb_io_mode(io.as_raw());
        #[cfg(not(ruby_gte_3_3))]
        let mode = (*file).mode;
        (mode as u32, rb_sys::rb_io_read_pending(file) as usize)
    })
}

/// `[flags, path, binmode, external, internal, unread, settings]`. The IO is left as it was.
pub(crate) fn read_state(ruby: &Ruby, io: Value) -> Result<RArray, Error> {
    let (mode, ahead) = inspect(io)?;
    let (readable, writable) = (mode & FMODE_READABLE != 0, mode & FMODE_WRITABLE != 0);
    let mut unread = None;
    if ahead > 0 {
        let bytes: RString = io.funcall("readpartial", (ahead,))?;
        io.funcall::<_, _, Value>("ungetbyte", (bytes,))?;
        unread = Some(bytes);
    }
    if writable {
        io.funcall::<_, _, Value>("flush", ())?;
        // Flushing a file seeks back over what it had read ahead.
        unread = unread.filter(|_| inspect(io).is_ok_and(|(_, ahead)| ahead > 0));
    }
    let access = match (readable, writable) {
        (true, true) => libc::O_RDWR,
        (false, true) => libc::O_WRONLY,
        _ => libc::O_RDONLY,
    };
    let flags = access
        | if mode & FMODE_APPEND == 0 {
            0
        } else {
            libc::O_APPEND
        };
    let state = ruby.ary_new();
    state.push(flags)?;
    state.push(path(io)?)?;
    for reader in ["binmode?", "external_encoding", "internal_encoding"] {
        state.push(io.funcall::<_, _, Value>(reader, ())?)?;
    }
    state.push(unread)?;
    let settings = ruby.ary_new();
    for (reader, _) in SETTINGS {
        let has = (readable || reader != "lineno") && io.respond_to(reader, false)?;
        settings.push(
            has.then(|| io.funcall::<_, _, Value>(reader, ()))
                .transpose()?,
        )?;
    }
    state.push(settings)?;
    Ok(state)
}

#[cfg(ruby_gte_3_2)]
fn path(io: Value) -> Result<Value, Error> {
    // A UNIXSocket's `path` is its address.
    let ruby = Ruby::get_with(io);
    if io.is_kind_of(ruby.class_file()) {
        io.funcall("path", ())
    } else {
        Ok(ruby.qnil().as_value())
    }
}

#[cfg(ruby_gte_3_2)]
fn open_with_path(class: Value, number: i32, flags: Value, path: Value) -> Result<Value, Error> {
    class.funcall(
        "for_fd",
        (
            number,
            flags,
            magnus::kwargs!(&Ruby::get_with(class), "path" => path),
        ),
    )
}

#[cfg(not(ruby_gte_3_2))]
fn path(io: Value) -> Result<Value, Error> {
    // SAFETY: `io` is an IO that has been opened, and its path is nil or a String.
    Ok(unsafe { raw::value((*(*(io.as_raw() as *const rb_sys::RFile)).fptr).pathv) })
}

#[cfg(not(ruby_gte_3_2))]
fn open_with_path(class: Value, number: i32, flags: Value, path: Value) -> Result<Value, Error> {
    let io: Value = class.funcall("for_fd", (number, flags))?;
    // SAFETY: the first call raises unless `io` is an open IO, which has no write barrier.
    raw::protect(|| unsafe {
        let file = rb_sys::rb_io_get_io(io.as_raw());
        rb_sys::rb_io_descriptor(file);
        (*(*(file as *const rb_sys::RFile)).fptr).pathv = path.as_raw();
    })?;
    Ok(io)
}

/// Makes an instance of `class` that owns `descriptor`.
pub(crate) fn rebuild(class: Value, descriptor: OwnedFd, state: RArray) -> Result<Value, Error> {
    let entry = |index| state.entry::<Value>(index);
    let (flags, path) = (entry(0)?, entry(1)?);
    let socket = class.respond_to("do_not_reverse_lookup", false)?;
    // Given up first: if `for_fd` raises, there is no telling whether an object owns it already.
    let number = descriptor.into_raw_fd();
    let io: Value = match socket {
        true => class.funcall("for_fd", (number,))?,
        false if path.is_nil() => class.funcall("for_fd", (number, flags))?,
        false => open_with_path(class, number, flags, path)?,
    };
    if socket {
        // A socket is born open both ways.
        match state.entry::<i32>(0)? & libc::O_ACCMODE {
            libc::O_RDONLY => _ = io.funcall::<_, _, Value>("close_write", ())?,
            libc::O_WRONLY => _ = io.funcall::<_, _, Value>("close_read", ())?,
            _ => {}
        }
    }
    if entry(2)?.to_bool() {
        io.funcall::<_, _, Value>("binmode", ())?;
    }
    if !entry(3)?.is_nil() {
        io.funcall::<_, _, Value>("set_encoding", (entry(3)?, entry(4)?))?;
    }
    if !entry(5)?.is_nil() {
        io.funcall::<_, _, Value>("ungetbyte", (entry(5)?,))?;
    }
    for ((_, writer), setting) in SETTINGS.into_iter().zip(state.entry::<RArray>(6)?) {
        if !setting.is_nil() {
            io.funcall::<_, _, Value>(writer, (setting,))?;
        }
    }
    Ok(io)
}
