//! The permit that every thread has, where it still works after a fork.

use std::time::Duration;

use crate::primitives::thread;

/// The thread that made it parks on it, and any may unpark that.
pub(super) struct Permit(thread::Thread);

impl Default for Permit {
    fn default() -> Self {
        Self(thread::current())
    }
}

impl Permit {
    /// Uses up the permit, or sleeps until there is one. It may return early.
    pub(super) fn park(&self, timeout: Option<Duration>) {
        match timeout {
            Some(left) => std::thread::park_timeout(left),
            None => thread::park(),
        }
    }

    pub(super) fn unpark(&self) {
        self.0.unpark();
    }
}
