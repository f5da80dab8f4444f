//! Puts a native thread to sleep.

use std::{
    sync::{Arc, atomic::Ordering::*},
    task::{Wake, Waker},
};

use super::{Deadline, Sleeper, Waiter, permit::Permit};
use crate::primitives::{AtomicBool, keeping_errno};

/// The sleep of the thread that made it.
pub(crate) struct Parker {
    permit: Permit,
    interrupted: AtomicBool,
}

impl Parker {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            permit: Permit::default(),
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
            keeping_errno(|| self.permit.park(deadline.remaining()));
            // Relaxed: `unpark` publishes the store to the `park` that it ends.
            !self.interrupted.swap(false, Relaxed)
        })
    }

    /// Ends the current wait, or else the next. It takes no lock, so a signal handler may call it.
    pub(crate) fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
        self.permit.unpark();
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.permit.unpark();
    }
}
