//! The part of Ruby's `rb_io_t` that moves.

use std::{
    ffi::c_int,
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd},
    ptr::null_mut,
};

use magnus::Error;
use rb_sys::{VALUE, rb_io_buffer_t, rb_io_t};

use crate::ruby::vm::raw;

/// Closing the IO leaves its descriptor open, as `autoclose = false` asks. Before 3.3 no header has it.
const FMODE_EXTERNAL: u32 = 0x1_0000;

/// All of an IO that is no Ruby object. [`fields`](super::fields) has the rest.
pub(super) struct Stream {
    descriptor: OwnedFd,
    /// The IO's own descriptor, if that wasn't the IO's to give away and ours is a duplicate.
    borrowed: Option<RawFd>,
    stdio_file: *mut rb_sys::FILE,
    mode: u32,
    lineno: c_int,
    encodings: [*const rb_sys::rb_encoding; 2],
    conversion_flags: c_int,
    /// What was read ahead or put back, before and after transcoding.
    bytes: Vec<u8>,
    characters: Vec<u8>,
    decoder: Decoder,
}

// SAFETY: encodings are global and never freed, the decoder is ours alone, and the `FILE` is only
// ever handed back to its IO.
unsafe impl Send for Stream {}

/// The converter for reading, or null. It may be in the middle of a character or of a shift sequence.
struct Decoder(*mut rb_sys::rb_econv_t);

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: it is ours. Freeing needs no GVL, but only Ruby's threads may; another leaks it.
        unsafe {
            if !self.0.is_null() && rb_sys::ruby_native_thread_p() != 0 {
                rb_sys::rb_econv_close(self.0);
            }
        }
    }
}

impl Stream {
    /// Leaves `file` with nothing to read, and with a descriptor that closing it won't close.
    ///
    /// # Safety
    ///
    /// `file` is open, and the caller has the GVL.
    pub(super) unsafe fn take(file: *mut rb_io_t) -> io::Result<Self> {
        // SAFETY: the caller's promise. The IO gives up its own descriptor by the flag.
        unsafe {
            let (number, mode) = ((*file).fd, *mode_of(file));
            let borrowed = (mode & FMODE_EXTERNAL != 0 || number <= 2).then_some(number);
            let descriptor = match borrowed {
                Some(_) => duplicate(BorrowedFd::borrow_raw(number))?,
                None => OwnedFd::from_raw_fd(number),
            };
            *mode_of(file) |= FMODE_EXTERNAL;
            Ok(Self {
                descriptor,
                borrowed,
                stdio_file: (*file).stdio_file,
                mode,
                lineno: (*file).lineno,
                encodings: [(*file).encs.enc, (*file).encs.enc2],
                conversion_flags: (*file).encs.ecflags,
                bytes: drain(&mut (*file).rbuf),
                characters: drain(&mut (*file).cbuf),
                decoder: Decoder(std::mem::replace(&mut (*file).readconv, null_mut())),
            })
        }
    }

    /// Undoes [`take`](Self::take), unless `io` has been reopened since.
    ///
    /// # Safety
    ///
    /// `io` is the one that it was taken from, still pinned, and the caller has the GVL.
    pub(super) unsafe fn give_back(self, io: VALUE) -> Result<(), Error> {
        let number = self.borrowed.unwrap_or(self.descriptor.as_raw_fd());
        // SAFETY: the caller's promise, and an IO that has had an `rb_io_t` always has one.
        unsafe {
            let file = file(io);
            // It still has the number if closing it failed.
            if (*file).fd >= 0 && (*file).fd != number {
                return Ok(());
            }
            (*file).stdio_file = self.stdio_file;
            self.put_into(io)
        }
    }

    /// Makes `io` the descriptor's owner.
    ///
    /// # Safety
    ///
    /// As for [`put_into`](Self::put_into).
    pub(super) unsafe fn give_to(mut self, io: VALUE) -> Result<(), Error> {
        (self.borrowed, self.mode) = (None, self.mode & !FMODE_EXTERNAL);
        // SAFETY: the caller's promise.
        unsafe { self.put_into(io) }
    }

    /// # Safety
    ///
    /// `io` is pinned, and has an `rb_io_t` that owns no descriptor. The caller has the GVL.
    unsafe fn put_into(mut self, io: VALUE) -> Result<(), Error> {
        let text = |bytes: &[u8]| {
            // SAFETY: it runs under `protect`.
            unsafe { rb_sys::rb_str_new(bytes.as_ptr().cast(), bytes.len() as _) }
        };
        // SAFETY: the caller's promise, and no Ruby code runs that could replace the `rb_io_t`.
        unsafe {
            let file = file(io);
            (*file).fd = (self.borrowed).unwrap_or_else(|| self.descriptor.into_raw_fd());
            (*mode_of(file), (*file).lineno) = (self.mode, self.lineno);
            [(*file).encs.enc, (*file).encs.enc2] = self.encodings;
            (*file).encs.ecflags = self.conversion_flags;
            if self.mode & rb_sys::FMODE_READABLE == 0 {
                return Ok(());
            }
            raw::protect(|| {
                rb_sys::rb_update_max_fd((*file).fd);
                if !self.bytes.is_empty() {
                    rb_sys::rb_io_ungetbyte(io, text(&self.bytes));
                }
                // It makes a new decoder and the buffer that goes with one.
                if !self.decoder.0.is_null() {
                    rb_sys::rb_io_ungetc(io, text(&self.characters));
                }
                if !(*file).readconv.is_null() && !self.decoder.0.is_null() {
                    std::mem::swap(&mut (*file).readconv, &mut self.decoder.0);
                }
            })
        }
    }
}

/// On Ruby 4 the bindings call these flags an enum, so no reference to a whole `rb_io_t` is ever made.
unsafe fn mode_of(file: *mut rb_io_t) -> *mut u32 {
    // SAFETY: the caller passes a live one.
    unsafe { (&raw mut (*file).mode).cast() }
}

unsafe fn drain(buffer: &mut rb_io_buffer_t) -> Vec<u8> {
    let (start, len) = (buffer.off as usize, buffer.len as usize);
    buffer.len = 0;
    match len {
        0 => Vec::new(),
        // SAFETY: the caller passes an IO's buffer, which has that many bytes from its offset on.
        _ => unsafe { std::slice::from_raw_parts(buffer.ptr.add(start).cast(), len) }.to_vec(),
    }
}

/// Null if the IO was never opened.
pub(super) unsafe fn file(io: VALUE) -> *mut rb_io_t {
    // SAFETY: the caller passes an IO.
    unsafe { (*(io as *const rb_sys::RFile)).fptr }
}

/// Ruby's `GetOpenFile`: it raises for an IO that is frozen or closed.
pub(super) unsafe fn open_file(io: VALUE) -> *mut rb_io_t {
    // SAFETY: the caller passes an IO, has the GVL and lets Ruby raise.
    unsafe {
        rb_sys::rb_io_taint_check(io);
        rb_sys::rb_io_check_closed(file(io));
        file(io)
    }
}

fn duplicate(original: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let copy = original.try_clone_to_owned()?;
    // SAFETY: neither call takes a pointer.
    unsafe {
        let close_on_exec = libc::fcntl(original.as_raw_fd(), libc::F_GETFD);
        libc::fcntl(copy.as_raw_fd(), libc::F_SETFD, close_on_exec);
    }
    Ok(copy)
}
