//! A descriptor that a waker makes readable.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    sync::Arc,
    task::Wake,
};

/// Neither end ever blocks.
pub(super) struct Bell {
    reader: File,
    /// None where one descriptor serves as both ends.
    writer: Option<File>,
}

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            use std::os::fd::FromRawFd;
            // SAFETY: it takes no pointer.
            let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
            if descriptor >= 0 {
                // SAFETY: the descriptor is new, and ours alone.
                return Ok(Self {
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
    pub(super) fn silence(&self) {
        // It fails only if the bell hasn't rung.
        _ = (&self.reader).read(&mut [0; 64]);
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        // It fails only if the bell is full of rings already.
        _ = self
            .writer
            .as_ref()
            .unwrap_or(&self.reader)
            .write(&1_u64.to_ne_bytes());
    }
}
