//! Turns a Rust function into a Ruby method.

/// magnus's `method!`, except that an exception from Ruby code isn't raised a second time.
macro_rules! method {
    ($body:expr, -1) => {
        $crate::method::method!(@ $body, [-1], MethodCAry RubyMethodCAry, |this, args: &[magnus::Value]| {
            args.len() as _, args.as_ptr(), this
        })
    };
    ($body:expr, 0) => {
        $crate::method::method!(@ $body, [0], Method0 RubyMethod0, |this| { this })
    };
    ($body:expr, 1) => {
        $crate::method::method!(@ $body, [1], Method1 RubyMethod1, |this, a: magnus::Value| { this, a })
    };
    ($body:expr, 2) => {
        $crate::method::method!(@ $body, [2], Method2 RubyMethod2, |this, a: magnus::Value, b: magnus::Value| {
            this, a, b
        })
    };
    (@ $body:expr, [$($arity:tt)*], $($converter:ident)*, |$this:ident $(, $name:ident: $type:ty)*| { $($argument:expr),* }) => {{
        #[inline(always)]
        fn call(ruby: &magnus::Ruby, $this: magnus::Value $(, $name: $type)*) -> magnus::Value {
            #[allow(unused_imports, reason = "only one of them fits the function")]
            use magnus::method::{$($converter),*};
            let body = $body;
            // SAFETY: these are the arguments that Ruby passed, and no frame from here up to Ruby's
            // owns anything.
            unsafe {
                (body.call_convert_value(ruby, $($argument),*))
                    .unwrap_or_else(|error| holdfast::ruby::propagate(error))
            }
        }
        #[allow(clippy::disallowed_macros, reason = "`call` returns no error")]
        let function = magnus::method!(call, $($arity)*);
        function
    }};
}

pub(crate) use method;
