//! [`method!`](crate::ruby::method): a Ruby method whose `self` is a [`SharedRef`].

use magnus::{Error, Ruby, Value, method::ReturnValue};

use super::shared::SharedRef;
use crate::ruby::gc::container::Container;

/// Wraps a function as a Ruby method, as `magnus::method!` does, for an arity of -1 to 4.
///
/// The function may start with a `&Ruby`. Then comes `self`, as a [`SharedRef`] that lasts for the
/// call or as a plain `Value`, and then the arguments. Unlike magnus's macro, this one lets an exception
/// from Ruby code pass without raising it a second time.
///
/// ```
/// use holdfast::ruby::{Latch, SharedRef, Timeout, define_class, method};
/// use magnus::{Class, Error, Module, Ruby, value::ReprValue};
///
/// fn wait(ruby: &Ruby, gate: SharedRef<Latch>, timeout: Timeout) -> Result<bool, Error> {
///     gate.wait(ruby, timeout)
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_class(ruby, ruby.class_object(), "Gate")?;
/// class.define_method("wait", method!(wait, 1))?;
///
/// let gate = class.obj_alloc()?;
/// SharedRef::initialize(ruby, &gate, Latch::new(1))?;
/// assert!(!gate.funcall::<_, _, bool>("wait", (0.001,))?);
/// # Ok(()) }).unwrap();
/// ```
#[doc(hidden)]
#[macro_export]
macro_rules! __method {
    ($function:expr, -1) => { $crate::__method!(@ $function, [-1], all: &[$crate::ruby::__private::magnus::Value]) };
    ($function:expr, 0) => { $crate::__method!(@ $function, [0]) };
    ($function:expr, 1) => { $crate::__method!(@ $function, [1], a: _) };
    ($function:expr, 2) => { $crate::__method!(@ $function, [2], a: _, b: _) };
    ($function:expr, 3) => { $crate::__method!(@ $function, [3], a: _, b: _, c: _) };
    ($function:expr, 4) => { $crate::__method!(@ $function, [4], a: _, b: _, c: _, d: _) };
    (@ $function:expr, [$($arity:tt)*] $(, $name:ident: $kind:ty)*) => {{
        use $crate::ruby::__private as __holdfast;
        #[allow(clippy::disallowed_macros, reason = "the closure returns no error")]
        let method = __holdfast::magnus::method!(
            |ruby: &__holdfast::magnus::Ruby, this: __holdfast::magnus::Value $(, $name: $kind)*| {
                let function = $function;
                // SAFETY: `this` is a parameter. Ruby called this closure, and once the function has
                // returned, no frame from here up to Ruby's owns anything.
                unsafe {
                    __holdfast::Method::call(function, ruby, &this, ($($name,)*))
                        .unwrap_or_else(|error| __holdfast::propagate(error))
                }
            },
            $($arity)*
        );
        method
    }};
}

/// What a method can take as its `self`.
pub trait Receiver<'call>: Sized {
    /// `object` is on the stack.
    fn receive(object: &'call Value) -> Result<Self, Error>;
}

impl Receiver<'_> for Value {
    #[inline]
    fn receive(object: &Value) -> Result<Self, Error> {
        Ok(*object)
    }
}

impl<'call, T: Container> Receiver<'call> for SharedRef<'call, T> {
    #[inline]
    fn receive(object: &'call Value) -> Result<Self, Error> {
        Self::of_pinned(object)
    }
}

/// A function that the macro can wrap. `Leading` is its parameters before the `Arguments`.
pub trait Method<'call, Leading, Arguments> {
    /// # Safety
    ///
    /// `this` is on the stack.
    unsafe fn call(
        self,
        ruby: &'call Ruby,
        this: &'call Value,
        rest: Arguments,
    ) -> Result<Value, Error>;
}

macro_rules! methods {
    ($([$($name:ident: $kind:ident),*])*) => {$(
        impl<'call, Function, This, Out, $($kind),*> Method<'call, (This,), ($($kind,)*)> for Function
        where
            Function: FnOnce(This, $($kind),*) -> Out,
            This: Receiver<'call>,
            Out: ReturnValue,
        {
            #[inline]
            unsafe fn call(self, ruby: &Ruby, this: &'call Value, ($($name,)*): ($($kind,)*)) -> Result<Value, Error> {
                self(This::receive(this)?, $($name),*).into_return_value_with(ruby)
            }
        }

        impl<'call, Function, This, Out, $($kind),*> Method<'call, (Ruby, This), ($($kind,)*)> for Function
        where
            Function: FnOnce(&'call Ruby, This, $($kind),*) -> Out,
            This: Receiver<'call>,
            Out: ReturnValue,
        {
            #[inline]
            unsafe fn call(self, ruby: &'call Ruby, this: &'call Value, ($($name,)*): ($($kind,)*)) -> Result<Value, Error> {
                self(ruby, This::receive(this)?, $($name),*).into_return_value_with(ruby)
            }
        }
    )*};
}

methods!([] [a: A] [a: A, b: B] [a: A, b: B, c: C] [a: A, b: B, c: C, d: D]);
