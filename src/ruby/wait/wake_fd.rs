//! A descriptor that a waker makes readable.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Write},
    mem::ManuallyDrop,
    os::{
        fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Wake,
};

use magnus::{Error, Ruby};

use crate::{fork, guard::Lock, ruby::vm::raw};

/// Each open `WakeFd` that has been slept on in this process, by its descriptor.
static SLEPT_ON: Lock<BTreeMap<RawFd, Weak<WakeFd>>> = Lock::new(BTreeMap::new());

/// Called once, at load, after `fork::watch`.
///
/// A signal handler can fork in the middle of a sleep, which then goes on in both processes. The
/// child's waiter is on no list, and could take a wake-up meant for the parent's. So the child gets
/// new descriptors under the same numbers, which have been woken, or else none.
pub(super) fn install() {
    extern "C" fn child() {
        let all = SLEPT_ON.with(|all| all.clone());
        for wake_fd in all.values().filter_map(Weak::upgrade) {
            // SAFETY: a new child has one thread.
            unsafe { wake_fd.renew() };
        }
    }
    fork::in_child(child);
}

pub(super) struct WakeFd {
    ends: ManuallyDrop<Ends>,
    /// A fork has closed the ends. Relaxed: it is set while the process has one thread.
    is_closed: AtomicBool,
}

/// Neither end ever blocks.
struct Ends {
    reader: File,
    /// None where one descriptor serves as both ends.
    writer: Option<File>,
}

impl Ends {
    fn new() -> io::Result<Self> {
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

    fn numbers(&self) -> Vec<RawFd> {
        let ends = std::iter::once(&self.reader).chain(&self.writer);
        ends.map(File::as_raw_fd).collect()
    }

    /// Leaves the ends open under `numbers`, in either order, and says whether that worked.
    ///
    /// # Safety
    ///
    /// Each number is free, or is that of one of these ends.
    unsafe fn renumber(self, numbers: &[RawFd]) -> bool {
        let own = self.numbers();
        let mut free = numbers.iter().filter(|number| !own.contains(number));
        std::iter::once(self.reader).chain(self.writer).all(|end| {
            if numbers.contains(&end.as_raw_fd()) {
                _ = end.into_raw_fd();
                return true;
            }
            // SAFETY: the caller's promise.
            free.next().is_some_and(|&number| unsafe {
                libc::dup2(end.as_raw_fd(), number) == number
                    && libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0
            })
        })
    }
}

impl WakeFd {
    pub(super) fn new() -> io::Result<Self> {
        Ends::new().map(|ends| Self {
            ends: ManuallyDrop::new(ends),
            is_closed: AtomicBool::new(false),
        })
    }

    /// As [`new`](Self::new), but it collects garbage if no descriptor is free.
    pub(super) fn after_collecting(_: &Ruby) -> Result<io::Result<Self>, Error> {
        let generation = fork::generation();
        // SAFETY: we have the GVL, and `protect` lets Ruby raise.
        let made = raw::protect(|| unsafe { raw::with_free_descriptor(Self::new) })?;
        // A signal handler may have forked meanwhile, and the child's lists have forgotten the caller.
        if let (Ok(made), true) = (&made, fork::generation() != generation) {
            made.notify();
        }
        Ok(made)
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.ends.reader.as_raw_fd()
    }

    /// Whether this is a forked child that could get no descriptors of its own.
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Makes the descriptor unreadable again.
    pub(super) fn reset(&self) {
        if !self.is_closed() {
            // It fails only if the descriptor hasn't been woken.
            _ = (&self.ends.reader).read(&mut [0; 64]);
        }
    }

    /// Call it before each sleep: see [`install`].
    pub(super) fn expect_fork(self: &Arc<Self>) {
        if !self.is_closed() {
            SLEPT_ON.with(|all| all.insert(self.descriptor(), Arc::downgrade(self)));
        }
    }

    fn notify(&self) {
        if !self.is_closed() {
            let mut writer = self.ends.writer.as_ref().unwrap_or(&self.ends.reader);
            // It fails only if the descriptor is full of wake-ups already.
            _ = writer.write(&1_u64.to_ne_bytes());
        }
    }

    /// # Safety
    ///
    /// No other thread runs, which could take the numbers while they are free.
    unsafe fn renew(&self) {
        let old = self.ends.numbers();
        // SAFETY: the numbers are ours, and `is_closed` keeps us from using those that stay closed.
        let close = || old.iter().for_each(|&it| _ = unsafe { libc::close(it) });
        // Closed first, since there may be no other descriptor to spare.
        close();
        let new = Ends::new()
            .ok()
            .filter(|it| it.numbers().len() == old.len());
        // SAFETY: the caller's promise.
        if new.is_some_and(|new| unsafe { new.renumber(&old) }) {
            return self.notify();
        }
        close();
        self.is_closed.store(true, Relaxed);
        SLEPT_ON.with(|all| all.remove(&old[0]));
    }
}

impl Drop for WakeFd {
    fn drop(&mut self) {
        if !self.is_closed() {
            SLEPT_ON.with(|all| all.remove(&self.descriptor()));
            // SAFETY: the field isn't used again.
            unsafe { ManuallyDrop::drop(&mut self.ends) };
        }
    }
}

impl Wake for WakeFd {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}
