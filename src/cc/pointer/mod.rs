//! The pointers that a program holds, [`Cc`] and [`Weak`], and the allocation of their objects.
//!
//! It may import every other folder of `src/cc`.

mod forwarding;
mod layout;
#[cfg(feature = "serde")]
mod serde;
mod unique;
mod unsize;
mod weak;

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ops::Deref;
use std::ptr::{self, NonNull};

pub use weak::Weak;

use crate::cc::collector::{Strength, gate, weight};
use crate::cc::object::{DOWNGRADED, Header, Inner, ONE, Object, PREFIXED, State, WEIGHT};
use crate::cc::support::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::cc::trace::{Trace, Tracer, through_pointer};

/// A thread-safe counted pointer, like [`Arc`](std::sync::Arc), whose cycles are collected.
///
/// The last drop frees an object at once. Dead cycles are found while the program runs.
///
/// ```
/// use holdfast::{Cc, Trace, sync::Mutex};
///
/// #[derive(Default, Trace)]
/// struct Node {
///     edges: Mutex<Vec<Cc<Node>>>,
/// }
///
/// let (a, b) = (Cc::new(Node::default()), Cc::new(Node::default()));
/// a.edges.lock().push(b.clone());
/// b.edges.lock().push(a.clone());
/// assert_eq!(Cc::strong_count(&a), 2);
///
/// drop((a, b));
/// assert_eq!(holdfast::shutdown().live_objects, 0);
/// ```
pub struct Cc<T: ?Sized> {
    /// Owns one strong count.
    inner: NonNull<Inner<T>>,
    owns: PhantomData<T>,
}

// SAFETY: as with `Arc`, any thread that has a pointer may read the value or drop it.
unsafe impl<T: ?Sized + Send + Sync> Send for Cc<T> {}
// SAFETY: as above, since a reference can be cloned.
unsafe impl<T: ?Sized + Send + Sync> Sync for Cc<T> {}

impl<T: Trace + Send + Sync> Cc<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T) -> Self {
        // With no drop to run on a panic, the value needn't be built on the stack first. Nor is there
        // a panic: allocating aborts if it fails, and discards those of the destructors that it runs.
        let value = ManuallyDrop::new(value);
        let inner = layout::allocate_one::<T>(ONE);
        // SAFETY: the allocation is ours, has room for a `T`, and starts with one count.
        unsafe {
            (&raw mut (*inner.as_ptr()).value).write(ManuallyDrop::into_inner(value));
            if weight::may_count::<T>(size_of::<T>()) {
                Self::weigh(inner);
            }
            Self::from_inner(inner)
        }
    }

    /// Makes a value that holds weak pointers to itself. They don't upgrade until this returns.
    ///
    /// ```
    /// use holdfast::{Cc, Trace, Weak};
    ///
    /// #[derive(Trace)]
    /// struct Widget(Weak<Widget>);
    ///
    /// let widget = Cc::new_cyclic(|me| Widget(me.clone()));
    /// assert!(Cc::ptr_eq(&widget, &widget.0.upgrade().unwrap()));
    /// ```
    pub fn new_cyclic(build: impl FnOnce(&Weak<T>) -> T) -> Self {
        let inner = layout::allocate_one::<T>(DOWNGRADED);
        // SAFETY: with no strong count there is no value, and if `build` panics there never will be.
        let unbuilt = unsafe { Vacate::new(inner) };
        // SAFETY: the memory is kept by `unbuilt`, and this pointer never gives up a count.
        let weak = ManuallyDrop::new(unsafe { Weak::from_parts(inner, 0) });
        let value = build(&weak);
        mem::forget(unbuilt);
        // SAFETY: nobody reads the value while the count is zero. Release: an upgrade must see it.
        unsafe {
            (&raw mut (*inner.as_ptr()).value).write(value);
            Self::weigh(inner);
            (*inner.as_ptr()).header.state.fetch_add(ONE, Release);
            Self::from_inner(inner)
        }
    }

    /// Out of line, so that `new` is small enough to inline.
    ///
    /// # Safety
    ///
    /// The value has just been written, and nothing else can reach it.
    #[inline(never)]
    unsafe fn weigh(inner: NonNull<Inner<T>>) {
        // SAFETY: the caller's promise.
        let (header, value) = unsafe { (&(*inner.as_ptr()).header, &mut (*inner.as_ptr()).value) };
        weight::charge(header, size_of::<T>(), |budget| {
            T::__owned_bytes_mut(value, budget)
        });
    }
}

impl<T: ?Sized> Cc<T> {
    /// # Safety
    ///
    /// The value is alive, and the caller hands over one strong count.
    #[inline]
    unsafe fn from_inner(inner: NonNull<Inner<T>>) -> Self {
        Self {
            inner,
            owns: PhantomData,
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: a strong pointer keeps the memory, even while its dead cycle is being dropped.
        unsafe { &(*self.inner.as_ptr()).header }
    }

    /// Makes a weak pointer to the same object.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let number = Cc::new(7);
    /// assert_eq!(Cc::downgrade(&number).upgrade(), Some(number));
    /// ```
    pub fn downgrade(this: &Self) -> Weak<T> {
        let (header, state) = (this.header(), this.header().state());
        if !state.has(DOWNGRADED) {
            // Relaxed: a last drop reads this word after `this` is dropped, or is that drop.
            header.state.fetch_or(DOWNGRADED, Relaxed);
        }
        header.add_weak();
        // SAFETY: we added its count.
        unsafe { Weak::from_parts(this.inner, gate::era(header, state)) }
    }

    /// How many strong pointers there are. The collector is never one of them.
    pub fn strong_count(this: &Self) -> usize {
        this.header().state().count() as usize
    }

    /// How many weak pointers there are, counting those that have been cleared.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let number = Cc::new(7);
    /// let _weak = Cc::downgrade(&number);
    /// assert_eq!(Cc::weak_count(&number), 1);
    /// ```
    pub fn weak_count(this: &Self) -> usize {
        this.header().weak.load(Relaxed) as usize - 1
    }

    /// Whether both point to the same object.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let number = Cc::new(7);
    /// assert!(Cc::ptr_eq(&number, &number.clone()));
    /// assert!(!Cc::ptr_eq(&number, &Cc::new(7)));
    /// ```
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        ptr::addr_eq(this.inner.as_ptr(), other.inner.as_ptr())
    }

    /// The value's address, which never changes.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let number = Cc::new(7);
    /// assert!(std::ptr::eq(Cc::as_ptr(&number), &*number));
    /// ```
    #[inline]
    pub fn as_ptr(this: &Self) -> *const T {
        // SAFETY: the memory is kept. No reference is made, so the result can reach the header again.
        unsafe { &raw const (*this.inner.as_ptr()).value }
    }

    /// Turns the pointer into the value's address, which counts as a reference from outside until
    /// [`from_raw`](Self::from_raw) takes it back.
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let number = Cc::new(7);
    /// let address = Cc::into_raw(number.clone());
    /// assert_eq!((address, Cc::strong_count(&number)), (Cc::as_ptr(&number), 2));
    /// # drop(unsafe { Cc::from_raw(address) });
    /// ```
    #[must_use = "losing the pointer leaks the object"]
    pub fn into_raw(this: Self) -> *const T {
        Self::as_ptr(&ManuallyDrop::new(this))
    }

    /// Takes back a pointer from [`into_raw`](Self::into_raw).
    ///
    /// ```
    /// # use holdfast::Cc;
    /// let address = Cc::into_raw(Cc::new(7));
    /// // SAFETY: the address is from `into_raw`, and is taken back only here.
    /// let number = unsafe { Cc::from_raw(address) };
    /// assert_eq!(*number, 7);
    /// ```
    ///
    /// # Safety
    ///
    /// `value` came from `into_raw`, for this `T` or a type that unsizes to it, and is taken back once.
    pub unsafe fn from_raw(value: *const T) -> Self {
        // SAFETY: the value is alive, and follows its header at the first aligned offset.
        unsafe {
            let offset = size_of::<Header>().next_multiple_of(align_of_val(&*value));
            Self::from_inner(NonNull::new_unchecked(
                value.byte_sub(offset) as *mut Inner<T>
            ))
        }
    }

    /// # Safety
    ///
    /// The object has no prefix, and the caller took its count to zero.
    #[inline(never)]
    unsafe fn drop_unprefixed(inner: NonNull<Inner<T>>) {
        // SAFETY: the collector doesn't know the object, so the value is ours.
        unsafe {
            // Pairs with the other drops' Release.
            (*inner.as_ptr()).header.state.load(Acquire);
            let _vacate = Vacate::new(inner);
            ptr::drop_in_place(&raw mut (*inner.as_ptr()).value);
        }
    }
}

/// On its drop, lets go of the memory of an object that has no value.
struct Vacate<T: ?Sized>(NonNull<Inner<T>>);

impl<T: ?Sized> Vacate<T> {
    /// # Safety
    ///
    /// No other strong pointer exists, and by the time this is dropped there is no value.
    unsafe fn new(inner: NonNull<Inner<T>>) -> Self {
        Self(inner)
    }
}

impl<T: ?Sized> Drop for Vacate<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: by `new`'s contract, the value's claim on the memory is ours to give up.
        unsafe {
            let state = (*self.0.as_ptr()).header.state();
            if state.has(PREFIXED) {
                Object::new(self.0).retire();
            } else {
                if state.has(WEIGHT) {
                    weight::discharge(state.weight());
                }
                layout::release_memory(self.0);
            }
        }
    }
}

impl<T: ?Sized> Deref for Cc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: a strong pointer keeps the value alive, unless it sits in a dead cycle that is being
        // dropped. There `Trace`'s contract forbids this call.
        unsafe { &*Self::as_ptr(self) }
    }
}

impl<T: ?Sized> Clone for Cc<T> {
    #[inline]
    fn clone(&self) -> Self {
        self.header().add_strong();
        // SAFETY: we added its count.
        unsafe { Self::from_inner(self.inner) }
    }
}

impl<T: ?Sized> Drop for Cc<T> {
    #[inline]
    fn drop(&mut self) {
        let word = &self.header().state;
        // Relaxed: `PREFIXED` never changes, this thread set `DEAD`, and the rest is a first guess or
        // is read again with Acquire.
        let state = State(word.load(Relaxed));
        if state.has(PREFIXED) {
            // SAFETY: the object is prefixed, and we own a strong pointer.
            unsafe { Object::new(self.inner).release(state) };
        } else if self.header().release_if_alone(state)
            || State(word.fetch_sub(ONE, Release)).count() == 1
        {
            // SAFETY: that was the last. Release put every thread's use of the value before this.
            unsafe { Self::drop_unprefixed(self.inner) };
        }
    }
}

// SAFETY: reports the one pointer that it is. Its `Drop` reads only the target's header, and the
// collector keeps that until the whole dead cycle has been dropped.
unsafe impl<T: Trace + ?Sized> Trace for Cc<T> {
    #[inline]
    fn trace(&self, tracer: &mut Tracer<'_>) {
        // SAFETY: by `Trace`'s contract, the value being traced owns this pointer.
        unsafe { tracer.pointer(self.inner, Strength::Strong) };
    }

    fn is_type_tracked() -> bool {
        through_pointer::<T>(T::is_type_tracked)
    }
}
