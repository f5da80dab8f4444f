//! What the holder of the only pointer may do: change the value, or take it out.

use std::mem::{self, ManuallyDrop};
use std::ptr::{self, NonNull};

use super::{Cc, Vacate};
use crate::cc::object::{DOOMED, Inner, LENT, ONE, Object, PREFIXED, State};
use crate::cc::support::atomic::Ordering::{AcqRel, Acquire};
use crate::cc::trace::Trace;

impl<T> Cc<T> {
    /// Takes the value out if this is the only strong pointer. Its finalizer doesn't run.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let first = Cc::new(7);
    /// let second = first.clone();
    /// assert!(Cc::try_unwrap(first).is_err());
    /// assert_eq!(Cc::try_unwrap(second), Ok(7));
    /// ```
    ///
    /// # Errors
    ///
    /// Gives the pointer back if there are others, or if the object was resurrected by a finalizer
    /// and the collector is still finalizing its cycle.
    pub fn try_unwrap(this: Self) -> Result<T, Self> {
        // AcqRel: this is a last drop.
        let claim = this.header().state.fetch_update(AcqRel, Acquire, |state| {
            (State(state).count() == 1 && !State(state).has(DOOMED)).then(|| (state - ONE) & !LENT)
        });
        let Ok(old) = claim.map(State) else {
            return Err(this);
        };
        let inner = ManuallyDrop::new(this).inner;
        // SAFETY: we took the count to zero, so once the collector has left it the value is ours.
        unsafe {
            if old.has(PREFIXED) {
                Object::new(inner).withdraw(old);
            }
            Ok(Self::take_value(inner))
        }
    }

    /// Drops the pointer, and takes the value out if it was the last. Its finalizer doesn't run then.
    ///
    /// If several threads call this on all the pointers to an object, exactly one gets the value. None does
    /// if a finalizer resurrected the object, and the collector is still finalizing its cycle.
    ///
    /// ```
    /// use holdfast::Cc;
    ///
    /// let first = Cc::new(String::from("shared"));
    /// let second = first.clone();
    /// assert_eq!(Cc::into_inner(first), None);
    /// assert_eq!(Cc::into_inner(second).as_deref(), Some("shared"));
    /// ```
    pub fn into_inner(this: Self) -> Option<T> {
        let this = ManuallyDrop::new(this);
        let is_last = match this.header().state().has(PREFIXED) {
            // SAFETY: we own the pointer. One to a dead object can only be dropped, by `Trace`'s contract.
            true => unsafe { Object::new(this.inner).give_up() }.is_some(),
            // AcqRel: this is a drop, and may be the last.
            false => State(this.header().state.fetch_sub(ONE, AcqRel)).count() == 1,
        };
        // SAFETY: the last drop left the value to us.
        is_last.then(|| unsafe { Self::take_value(this.inner) })
    }

    /// Takes the value out as [`try_unwrap`](Self::try_unwrap) does, or else clones it.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let name = Cc::new(String::from("Ada"));
    /// let text = name.as_ptr();
    /// assert_ne!(Cc::unwrap_or_clone(name.clone()).as_ptr(), text, "a shared value is cloned");
    /// assert_eq!(Cc::unwrap_or_clone(name).as_ptr(), text);
    /// ```
    pub fn unwrap_or_clone(this: Self) -> T
    where
        T: Clone,
    {
        Self::try_unwrap(this).unwrap_or_else(|shared| T::clone(&shared))
    }

    /// # Safety
    ///
    /// The count is zero, and the value is the caller's.
    unsafe fn take_value(inner: NonNull<Inner<T>>) -> T {
        // SAFETY: the value has been moved out by the time its memory is let go.
        unsafe {
            let _vacate = Vacate::new(inner);
            ptr::read(&raw const (*inner.as_ptr()).value)
        }
    }
}

impl<T: Trace + ?Sized> Cc<T> {
    /// The value, to change, if there is no other strong or weak pointer to it.
    ///
    /// It returns `None` wherever [`try_unwrap`](Self::try_unwrap) would fail. If the object is tracked
    /// or has a finalizer, the pointer must also still have the type that it was made with, or have been
    /// unsized to a trait object or a slice.
    ///
    /// ```
    /// use holdfast::Cc;
    ///
    /// let mut scores = Cc::new(vec![1]);
    /// Cc::get_mut(&mut scores).unwrap().push(2);
    /// let shared = scores.clone();
    /// assert!(Cc::get_mut(&mut scores).is_none());
    /// assert_eq!(*shared, [1, 2]);
    /// ```
    pub fn get_mut(this: &mut Self) -> Option<&mut T> {
        if !this.header().is_unique() {
            return None;
        }
        if this.header().state().has(PREFIXED) {
            // SAFETY: the object is prefixed, and our pointer keeps its value alive.
            let (object, made_as) = unsafe {
                let object = Object::new(this.inner);
                (object, (object.prefix().vtable.type_id)(object))
            };
            // `Cc` is covariant, and the vtable would take a supertype's value for one of the first type.
            if made_as != T::__type_id(this) {
                return None;
            }
            object.lend();
        }
        // SAFETY: no other pointer exists, ours is borrowed, and the collector has left the value.
        Some(unsafe { &mut (*this.inner.as_ptr()).value })
    }
}

impl<T: Trace + Send + Sync + Clone> Cc<T> {
    /// The value, to change. If there are other strong pointers, this one first gets a clone of its own.
    /// If there are only weak ones, the value moves to a new object, and they no longer upgrade.
    ///
    /// ```
    /// use holdfast::Cc;
    ///
    /// let mut draft = Cc::new(String::from("v1"));
    /// let published = draft.clone();
    /// Cc::make_mut(&mut draft).push_str(".1");
    /// assert_eq!((published.as_str(), draft.as_str()), ("v1", "v1.1"));
    /// ```
    pub fn make_mut(this: &mut Self) -> &mut T {
        if Self::get_mut(this).is_none() && !Self::move_if_alone(this) {
            *this = Self::new(T::clone(this));
        }
        // SAFETY: either `get_mut` allowed it, or the object is new and nothing else knows of it.
        unsafe { &mut (*this.inner.as_ptr()).value }
    }

    /// Moves the value to a new object, if this is the only strong pointer.
    fn move_if_alone(this: &mut Self) -> bool {
        /// Neither `try_unwrap` nor `new` passes a panic on, unless `is_type_tracked` throws one.
        struct AbortOnUnwind;
        impl Drop for AbortOnUnwind {
            fn drop(&mut self) {
                std::process::abort();
            }
        }

        let abort = AbortOnUnwind;
        // SAFETY: `this` is written again before anything can use it, and nothing unwinds between.
        let is_moved = unsafe {
            let outcome = Self::try_unwrap(ptr::read(this)).map(Self::new);
            let is_moved = outcome.is_ok();
            ptr::write(this, outcome.unwrap_or_else(|same| same));
            is_moved
        };
        mem::forget(abort);
        is_moved
    }
}
