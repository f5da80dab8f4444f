//! A descriptor that a waker makes readable.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    sync::Arc,
    task::Wake,
};

use crate::guard::Lock;

/// The reading and the writing end of each `WakeFd` that has been slept on in this process.
static SLEPT_ON: Lock<BTreeMap<RawFd, RawFd>> = Lock::new(BTreeMap::new());

/// Called once, at load, after `fork::watch`.
///
/// A signal handler can fork in the middle of a sleep, which then goes on in both processes. The
/// child's waiter is on no list, and could take a wake-up meant for the parent's. So the child gets
/// a new `WakeFd` under the same numbers, which has been woken.
pub(super) fn install() {
    extern "C" fn child() {
        for (reader, writer) in SLEPT_ON.with(|all| all.clone()) {
            let Ok(new) = WakeFd::new() else { return };
            new.notify();
            for (new, old) in [(&new.reader, reader), (new.writer(), writer)] {
                // SAFETY: a `WakeFd` leaves the list before its descriptors are closed.
                unsafe {
                    libc::dup2(new.as_raw_fd(), old);
                    libc::fcntl(old, libc::F_SETFD, libc::FD_CLOEXEC);
                }
            }
        }
    }
    crate::fork::in_child(child);
}

/// Neither end ever blocks.
pub(super) struct WakeFd {
    reader: File,
    /// None where one descriptor serves as both ends.
    writer: Option<File>,
}

impl WakeFd {
    pub(super) fn new() -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            use std::os::fd::FromRawFd;
            // SAFETY: it takes no pointer.
            let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
            if descriptor >= 0 {
                return Ok(Self {
                    // SAFETY: the descriptor is new, and ours alone.
                    reader: unsafe { File::from_raw_fd(descriptor) },
                    writer: None,
                });
            }
        }
        let (reader, writer) = UnixStream::pair()?;
        let end = |end: UnixStream| {
            end.set_nonblocking(true)
                .map(|()| OwnedFd::from(end).into())
        };
        Ok(Self {
            reader: end(reader)?,
            writer: Some(end(writer)?),
        })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.reader.as_raw_fd()
    }

    /// Makes the descriptor unreadable again.
    pub(super) fn reset(&self) {
        // It fails only if the descriptor hasn't been woken.
        _ = (&self.reader).read(&mut [0; 64]);
    }

    /// Call it before each sleep: see [`install`].
    pub(super) fn expect_fork(&self) {
        SLEPT_ON.with(|all| all.insert(self.descriptor(), self.writer().as_raw_fd()));
    }

    fn writer(&self) -> &File {
        self.writer.as_ref().unwrap_or(&self.reader)
    }

    fn notify(&self) {
        // It fails only if the descriptor is full of wake-ups already.
        _ = self.writer().write(&1_u64.to_ne_bytes());
    }
}

impl Drop for WakeFd {
    fn drop(&mut self) {
        SLEPT_ON.with(|all| all.remove(&self.descriptor()));
    }
}

impl Wake for WakeFd {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}
