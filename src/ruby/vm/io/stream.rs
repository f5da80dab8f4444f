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

/// Signal handlers may lock the Mutex. Ruby sets it on each IO's write lock, by a call that it doesn't export.
const MUTEX_ALLOW_TRAP: VALUE = rb_sys::ruby_fl_type::RUBY_FL_USER1 as VALUE;

/// All of an IO that is no Ruby object. [`fields`](super::fields) has the rest.
pub(super) struct Stream {
    descriptor: Descriptor,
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

/// A descriptor, and the bytes that are due to be written to it.
struct Descriptor {
    /// None once an IO has it.
    owned: Option<OwnedFd>,
    unwritten: Vec<u8>,
}

impl Drop for Descriptor {
    /// Writes what there is room for, as Ruby does for an IO that is collected. It must not wait: this may be
    /// a GC, or have the GVL that the reader needs.
    fn drop(&mut self) {
        let Some(mut file) = self.owned.take().map(std::fs::File::from) else {
            return;
        };
        if self.unwritten.is_empty() || send_now(&file, &self.unwritten) {
            return;
        }
        for part in self.unwritten.chunks(libc::PIPE_BUF) {
            if !has_room(&file) || io::Write::write_all(&mut file, part).is_err() {
                break;
            }
        }
    }
}

/// Returns false if it is no socket. `poll` wouldn't do for one, since it says no long before the socket is full.
fn send_now(file: &impl AsRawFd, bytes: &[u8]) -> bool {
    let (start, flags) = (bytes.as_ptr().cast(), libc::MSG_DONTWAIT);
    // SAFETY: it reads only `bytes`.
    let sent = unsafe { libc::send(file.as_raw_fd(), start, bytes.len(), flags) };
    sent >= 0 || io::Error::last_os_error().raw_os_error() != Some(libc::ENOTSOCK)
}

/// Whether a write of `PIPE_BUF` bytes to a pipe would return at once.
fn has_room(file: &impl AsRawFd) -> bool {
    let mut request = libc::pollfd {
        fd: file.as_raw_fd(),
        events: libc::POLLOUT,
        revents: 0,
    };
    // SAFETY: it is given one request, which outlives the call.
    unsafe { libc::poll(&raw mut request, 1, 0) };
    request.revents & libc::POLLOUT != 0
}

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
pub(super) struct Claim(Descriptor, u32);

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
        unsafe extern "C" fn keep_buffers(file: *mut rb_io_t, _: c_int) {
            // SAFETY: Ruby passes the `rb_io_t` that it is closing.
            unsafe { mark_closed(file) }
        }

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
            let owned = Some(duplicate.unwrap_or_else(|| OwnedFd::from_raw_fd((*file).fd)));
            // Taken now, or the close might wait to flush them. But the holder of the lock may be
            // writing them without the GVL, and then they would be written twice.
            let lock = (*file).write_lock;
            let is_busy = raw::is_truthy(lock) && raw::is_truthy(rb_sys::rb_mutex_locked_p(lock));
            let unwritten = match is_busy {
                true => Vec::new(),
                false => take_unwritten(file),
            };
            let descriptor = Descriptor { owned, unwritten };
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
    pub(super) unsafe fn into_stream(mut self, io: VALUE) -> Option<Stream> {
        // SAFETY: the caller's promise, and an IO that has had an `rb_io_t` always has one.
        unsafe {
            let file = file(io);
            (*file).finalize.take()?;
            mark_closed(file);
            self.0.unwritten.extend(take_unwritten(file));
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

unsafe fn mark_closed(file: *mut rb_io_t) {
    // SAFETY: the caller passes a live one, and has the GVL.
    unsafe {
        ((*file).fd, (*file).stdio_file) = (-1, null_mut());
        *mode_of(file) &= !rb_sys::FMODE_READWRITE;
    }
}

/// Takes what a close would write: what is buffered, and then the end of a shift sequence.
///
/// # Safety
///
/// `file` is live, and the caller has the GVL.
unsafe fn take_unwritten(file: *mut rb_io_t) -> Vec<u8> {
    // SAFETY: the caller's promise, and the converter writes only between the two pointers.
    unsafe {
        let mut bytes = drain(&mut (*file).wbuf);
        let encoder = (*file).writeconv;
        if !encoder.is_null() {
            // It is an escape sequence, or nothing.
            let mut ending = [0_u8; 64];
            let room = ending.as_mut_ptr_range();
            let mut next = room.start;
            rb_sys::rb_econv_convert(encoder, null_mut(), null_mut(), &mut next, room.end, 0);
            bytes.extend(&ending[..next.offset_from(room.start) as usize]);
        }
        bytes
    }
}

/// Buffers `bytes`. Ruby's own calls might run interrupts, or wait to write.
///
/// # Safety
///
/// `file` is a pinned IO's, and has never been written to. The caller has the GVL and lets Ruby raise.
unsafe fn put_unwritten(file: *mut rb_io_t, bytes: &[u8]) {
    let capacity = bytes.len().max(8192);
    // SAFETY: the caller's promise. An IO has no write barrier, and frees its buffer with `xfree`.
    unsafe {
        let lock = rb_sys::rb_mutex_new();
        (*(lock as *mut rb_sys::RBasic)).flags |= MUTEX_ALLOW_TRAP;
        (*file).write_lock = lock;
        let start = rb_sys::ruby_xmalloc(capacity as _).cast::<u8>();
        start.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        let buffer = &mut (*file).wbuf;
        (buffer.ptr, buffer.capa) = (start.cast(), capacity as _);
        (buffer.off, buffer.len) = (0, bytes.len() as _);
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
            (*file).fd = (self.descriptor.owned.take()).map_or(-1, OwnedFd::into_raw_fd);
            (*mode_of(file), (*file).lineno) = (self.mode, self.lineno);
            [(*file).encs.enc, (*file).encs.enc2] = self.encodings;
            (*file).encs.ecflags = self.conversion_flags;
            let is_readable = self.mode & rb_sys::FMODE_READABLE != 0;
            raw::protect(|| {
                rb_sys::rb_update_max_fd((*file).fd);
                if is_readable && !self.bytes.is_empty() {
                    rb_sys::rb_io_ungetbyte(io, text(&self.bytes));
                }
                // It makes a new decoder and the buffer that goes with one.
                if is_readable && !self.decoder.0.is_null() {
                    rb_sys::rb_io_ungetc(io, text(&self.characters));
                }
                if !(*file).readconv.is_null() && !self.decoder.0.is_null() {
                    std::mem::swap(&mut (*file).readconv, &mut self.decoder.0);
                }
                // Last, since putting bytes back flushes.
                if !self.descriptor.unwritten.is_empty() {
                    put_unwritten(file, &self.descriptor.unwritten);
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
    // A close that was already under way frees the buffer, and leaves its length.
    match len == 0 || buffer.ptr.is_null() {
        true => Vec::new(),
        // SAFETY: the caller passes an IO's buffer, which has that many bytes from its offset on.
        false => unsafe { std::slice::from_raw_parts(buffer.ptr.add(start).cast(), len) }.to_vec(),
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
