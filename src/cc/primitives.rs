//! The atomics and globals that the models check: std's, or loom's under `--cfg cc_loom`.

#[cfg(cc_loom)]
pub(super) use loom::{sync::atomic, thread::yield_now};
#[cfg(not(cc_loom))]
pub(super) use std::{sync::atomic, thread::yield_now};

/// A `static`, made afresh for each of loom's runs.
macro_rules! global {
    ($(#[$doc:meta])* static $name:ident: $ty:ty = $value:expr;) => {
        #[cfg(not(cc_loom))]
        $(#[$doc])*
        static $name: $ty = $value;
        #[cfg(cc_loom)]
        loom::lazy_static!(static ref $name: $ty = $value;);
    };
}

/// A thread-local with a constant initial value.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $ty:ty = $value:expr;) => {
        #[cfg(not(cc_loom))]
        thread_local!($(#[$doc])* static $name: $ty = const { $value });
        #[cfg(cc_loom)]
        loom::thread_local!(static $name: $ty = $value);
    };
}

/// A `const fn`, except under loom, whose atomics can't be made at compile time.
macro_rules! constructor {
    ($(#[$doc:meta])* $visibility:vis fn $($rest:tt)*) => {
        #[cfg(not(cc_loom))]
        $(#[$doc])*
        $visibility const fn $($rest)*
        #[cfg(cc_loom)]
        $visibility fn $($rest)*
    };
}

pub(super) use {constructor, global, per_thread};
