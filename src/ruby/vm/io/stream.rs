//! The part of Ruby's `rb_io_t` that moves.

use std::{
    ffi::c_int,
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd},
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
    mode: u32,
    lineno: c_int,
    encodings: [*const rb_sys::rb_encoding; 2],
    conversion_flags: c_int,
    /// What was read ahead or put back, before and after transcoding.
    bytes: Vec<u8>,
    characters: Vec<u8>,
    decoder: Decoder,
}

// SAFETY: encodings are global and never freed, and the decoder is ours alone.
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

/// The descriptor of an IO that is about to be closed, and the mode that closing it clears.
pub(super) struct Claim(OwnedFd, u32);

impl Claim {
    /// Has a close of `io` do no more than end the calls that are blocked on it. It reaches no
    /// safepoint. There is none if the IO is closed, or if another thread has a claim.
    ///
    /// # Safety
    ///
    /// `io` is a pinned IO, and the caller has the GVL.
    pub(super) unsafe fn new(io: VALUE, duplicate: &mut Option<OwnedFd>) -> Option<Self> {
        /// Ruby's own would free the buffers. A fiber that is suspended in its scheduler's `io_read`
        /// may yet write to them, since the descriptor stays open, so they go with the IO instead.
        unsafe extern "C" fn keep_buffers(_: *mut rb_io_t, _: c_int) {}

        // SAFETY: the caller's promise. The IO gives up its own descriptor by the flag.
        unsafe {
            let file = file(io);
            if file.is_null() || (*file).fd < 0 || (*file).finalize.is_some() {
                return None;
            }
            let duplicate = match duplicate.take() {
                None => duplicate_if_borrowed(file).ok()?,
                made_early => made_early,
            };
            let descriptor = duplicate.unwrap_or_else(|| OwnedFd::from_raw_fd((*file).fd));
            let claim = Self(descriptor, *mode_of(file) & !FMODE_EXTERNAL);
            *mode_of(file) |= FMODE_EXTERNAL;
            (*file).finalize = Some(keep_buffers);
            Some(claim)
        }
    }

    /// Leaves `io` closed. There is no stream if it has been initialized anew.
    ///
    /// # Safety
    ///
    /// `io` is the claim's and still pinned, and the caller has the GVL.
    pub(super) unsafe fn into_stream(self, io: VALUE) -> Option<Stream> {
        // SAFETY: the caller's promise, and an IO that has had an `rb_io_t` always has one.
        unsafe {
            let file = file(io);
            (*file).finalize.take()?;
            ((*file).fd, (*file).stdio_file) = (-1, null_mut());
            *mode_of(file) &= !rb_sys::FMODE_READWRITE;
            Some(Stream {
                descriptor: self.0,
                mode: self.1,
                lineno: (*file).lineno,
                encodings: [(*file).encs.enc, (*file).encs.enc2],
                conversion_flags: (*file).encs.ecflags,
                bytes: drain(&mut (*file).rbuf),
                characters: drain(&mut (*file).cbuf),
                decoder: Decoder(std::mem::replace(&mut (*file).readconv, null_mut())),
            })
        }
    }
}

/// Writes what closing `io` would: the end of a shift sequence, and what is buffered.
///
/// # Safety
///
/// `io` is a pinned IO that has been opened, and the caller has the GVL and lets Ruby raise.
pub(super) unsafe fn finish_writing(io: VALUE) {
    // SAFETY: the caller's promise.
    unsafe {
        let is_writable =
            || (*file(io)).fd >= 0 && *mode_of(file(io)) & rb_sys::FMODE_WRITABLE != 0;
        if is_writable() && !(*file(io)).writeconv.is_null() {
            let nothing = rb_sys::rb_str_new(null_mut(), 0);
            let end = rb_sys::rb_econv_str_convert((*file(io)).writeconv, nothing, 0);
            // Copied, since writing passes safepoints. It is an escape sequence, or nothing.
            let (mut bytes, end) = ([0; 16], raw::string_bytes(end));
            let len = end.len().min(bytes.len());
            bytes[..len].copy_from_slice(&end[..len]);
            if len > 0 {
                rb_sys::rb_io_bufwrite(io, bytes.as_ptr().cast(), len as _);
            }
        }
        if is_writable() && (*file(io)).wbuf.len > 0 {
            rb_sys::rb_io_flush(io);
        }
    }
}

impl Stream {
    /// # Safety
    ///
    /// `io` is pinned, and has an `rb_io_t` that owns no descriptor. The caller has the GVL.
    pub(super) unsafe fn put_into(mut self, io: VALUE) -> Result<(), Error> {
        let text = |bytes: &[u8]| {
            // SAFETY: it runs under `protect`.
            unsafe { rb_sys::rb_str_new(bytes.as_ptr().cast(), bytes.len() as _) }
        };
        // SAFETY: the caller's promise, and no Ruby code runs that could replace the `rb_io_t`.
        unsafe {
            let file = file(io);
            (*file).fd = self.descriptor.into_raw_fd();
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

/// A duplicate of the descriptor, if that isn't the IO's to give away.
///
/// # Safety
///
/// `file` is open, and the caller has the GVL.
pub(super) unsafe fn duplicate_if_borrowed(file: *mut rb_io_t) -> io::Result<Option<OwnedFd>> {
    // SAFETY: the caller's promise, and neither `fcntl` takes a pointer.
    unsafe {
        let original = (*file).fd;
        if *mode_of(file) & FMODE_EXTERNAL == 0 && original > 2 {
            return Ok(None);
        }
        let copy = BorrowedFd::borrow_raw(original).try_clone_to_owned()?;
        let close_on_exec = libc::fcntl(original, libc::F_GETFD);
        libc::fcntl(copy.as_raw_fd(), libc::F_SETFD, close_on_exec);
        Ok(Some(copy))
    }
}
