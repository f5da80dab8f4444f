//! [`Holdings`]: a structure that records what owners hold.

use super::{Owner, notice_exit};

/// A `T` that asks which owners are gone, such as a lock or a pool.
///
/// The process's exit ends some threads unannounced, and their owners look alive until somebody checks.
/// Both ways to reach the `T` come after that check. [`Owner::is_gone`] can't make it, since it runs
/// without the GVL and under locks.
pub(crate) struct Holdings<T>(T);

impl<T> Holdings<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(value)
    }

    /// Checks for the exit first. It is no safepoint.
    #[inline]
    pub(crate) fn get(&self) -> &T {
        notice_exit();
        &self.0
    }

    /// For a caller from [`Owner::current`], which has checked already.
    #[inline]
    pub(crate) fn for_caller(&self, _: Owner) -> &T {
        &self.0
    }
}
