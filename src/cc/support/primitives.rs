//! The atomics and globals that the models check: std's, or loom's under `--cfg cc_loom`.

#[cfg(cc_loom)]
pub(crate) use loom::sync::atomic;
#[cfg(not(cc_loom))]
pub(crate) use std::sync::atomic;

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

/// A thread-local that is looked up anew at each use.
///
/// Ruby moves a caller to another native thread in the middle of a call. The compiler doesn't know that,
/// and within one function, which inlining can make the program's own, it reuses the first address.
#[cfg(all(feature = "ruby", not(cc_loom)))]
pub(crate) struct PerThread<T: 'static>(pub std::thread::LocalKey<T>);

#[cfg(all(feature = "ruby", not(cc_loom)))]
impl<T> PerThread<T> {
    #[inline(never)]
    pub fn with<R>(&'static self, body: impl FnOnce(&T) -> R) -> R {
        self.0.with(body)
    }
}

/// A thread-local with a constant initial value. Nothing may run the program's code inside its `with`.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $ty:ty = $value:expr;) => {
        #[cfg(all(feature = "ruby", not(cc_loom)))]
        $(#[$doc])*
        const $name: $crate::cc::support::PerThread<$ty> = {
            thread_local!(static KEY: $ty = const { $value });
            $crate::cc::support::PerThread(KEY)
        };
        #[cfg(not(any(feature = "ruby", cc_loom)))]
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

pub(crate) use {constructor, global, per_thread};
