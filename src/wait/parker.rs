//! Puts a native thread to sleep.

use std::{
    sync::{Arc, atomic::Ordering::*},
    task::{Wake, Waker},
};

use super::{Deadline, Sleeper, Waiter};
use crate::primitives::{AtomicBool, thread};

/// The sleep of the thread that made it.
pub(crate) struct Parker {
    thread: thread::Thread,
    interrupted: AtomicBool,
}

impl Parker {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            thread: thread::current(),
            interrupted: AtomicBool::new(false),
        })
    }

    /// Sleeps until `attempt` succeeds, the deadline passes or the parker is interrupted.
    pub(crate) fn wait<R>(
        self: &Arc<Self>,
        waiter: &mut Waiter,
        deadline: Deadline,
        attempt: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        let waker = Waker::from(self.clone());
        waiter.run(Sleeper::Thread, &waker, deadline, attempt, || {
            match deadline.remaining() {
                Some(left) => std::thread::park_timeout(left),
                None => thread::park(),
            }
            // Relaxed: `unpark` publishes the store to the `park` that it ends.
            !self.interrupted.swap(false, Relaxed)
        })
    }

    /// Ends the current wait, or else the next. It takes no lock, so a signal handler may call it.
    #[cfg_attr(not(feature = "ruby"), allow(dead_code))]
    pub(crate) fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
        self.thread.unpark();
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.thread.unpark();
    }
}
