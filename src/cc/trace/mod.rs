//! How the collector sees into a value: [`Trace`], its implementations, and the [`Tracer`] that they
//! report to. A `Watch` tells whether a lock has been written since it was traced.
//!
//! It may import `support`. `tracer.rs` alone also imports `object` and `collector`, since hiding the
//! collector's graph from it would cost an indirect call for each pointer.

mod std_impls;
mod tracer;
mod tracking;
mod untraced;
mod watch;

use std::any::TypeId;

pub use tracer::Tracer;
pub use tracking::Answers;
pub(super) use tracking::through_pointer;
pub use untraced::Untraced;
pub(crate) use watch::Watch;

/// Shows the collector the [`Cc`](crate::Cc) pointers that a value owns.
///
/// Derive it: the derive is safe, and keeps the contract below for you.
///
/// ```
/// use holdfast::{Cc, Trace};
///
/// #[derive(Trace)]
/// struct Page {
///     title: Cc<str>,
///     #[trace(skip)]
///     opened: std::time::Instant,
/// }
///
/// assert!(!Page::is_type_tracked());
/// ```
///
/// # Safety
///
/// 1. `trace` visits only what the value owns alone, and each part at most once: nothing behind `&`,
///    `Rc` or `Arc`. Leaving a part out is safe, and its pointers then count as references from outside.
/// 2. Which parts it visits can't change through `&self`. What changes sits in a lock from
///    [`sync`](crate::sync) or in one of this crate's containers, never in std's locks or cells.
/// 3. `trace` may run on any thread, beside other users of the value. It doesn't block, and does
///    nothing with a `Cc` or `Weak` but visit it. It may panic.
/// 4. The type's `Drop`, if it has one, does nothing with a visited part but drop it. In a dead cycle
///    that part's pointers lead to values which are already gone.
#[diagnostic::on_unimplemented(
    message = "the collector can't see through `{Self}`",
    label = "doesn't implement `Trace`",
    note = "add #[derive(Trace)] to the type, or #[trace(skip)] to the field, or wrap it in `holdfast::Untraced`",
    note = "in place of std's locks and cells, use those in `holdfast::sync`"
)]
pub unsafe trait Trace: 'static {
    /// Calls [`Tracer::visit`] on each part that may hold a `Cc`.
    ///
    /// ```
    /// use holdfast::{Cc, Trace, Tracer};
    ///
    /// struct Link(Option<Cc<Link>>);
    ///
    /// // SAFETY: it visits its one field once. The field never changes, and `Link` has no `Drop`.
    /// unsafe impl Trace for Link {
    ///     fn trace(&self, tracer: &mut Tracer<'_>) {
    ///         tracer.visit(&self.0);
    ///     }
    /// }
    ///
    /// let list = Cc::new(Link(Some(Cc::new(Link(None)))));
    /// assert_eq!(holdfast::shutdown().live_objects, 2);
    /// ```
    fn trace(&self, tracer: &mut Tracer<'_>);

    /// False if no value of this type can be in a cycle. The collector never sees such objects, and
    /// they cost what an `Arc` does. A wrong `false` can leak, and nothing worse.
    fn is_type_tracked() -> bool {
        true
    }

    /// Whether the type has `#[trace(finalize)]`.
    #[doc(hidden)]
    const __FINALIZES: bool = false;

    #[doc(hidden)]
    fn __finalize(&self) {}

    /// Estimates the memory that the value owns outside itself, but not what a `Cc` or a lock in it
    /// counts on its own. Each item or box that it looks into takes one from `budget`.
    #[doc(hidden)]
    #[inline]
    fn __owned_bytes(&self, _budget: &mut u32) -> usize {
        0
    }

    /// The same, where a lock needn't be taken.
    #[doc(hidden)]
    #[inline]
    fn __owned_bytes_mut(&mut self, budget: &mut u32) -> usize {
        self.__owned_bytes(budget)
    }

    /// The value's type, as it was before any unsizing to a trait object. An array counts as a slice.
    #[doc(hidden)]
    #[inline]
    fn __type_id(&self) -> TypeId {
        TypeId::of::<Self>()
    }
}

/// Cleans up before an object is dropped. A type opts in with `#[trace(finalize)]`.
///
/// A finalizer runs once: on the object's last drop, or before any member of its dead cycle is
/// dropped. It may read its neighbours, and resurrect them by storing a clone somewhere live. Weak
/// pointers to the object, and to the rest of a dead cycle, have been cleared by then.
///
/// A finalizer belongs to a whole object, so its type goes directly in a `Cc`. Using it as a traced
/// part of another type fails to build, and in a `Box<dyn Trait>` it has no finalizer.
///
/// ```
/// use holdfast::{Cc, Finalize, Trace, containers::Queue};
///
/// #[derive(Trace)]
/// #[trace(finalize)]
/// struct Session(u32, Cc<Queue<u32>>);
///
/// impl Finalize for Session {
///     fn finalize(&self) {
///         _ = self.1.push(self.0);
///     }
/// }
///
/// let ended = Cc::new(Queue::unbounded());
/// drop(Cc::new(Session(7, ended.clone())));
/// assert_eq!(ended.try_pop(), Ok(7));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` has #[trace(finalize)] but doesn't implement `Finalize`"
)]
pub trait Finalize {
    /// Runs on the thread that made the last drop, or on the one that is collecting. After a last drop
    /// under an exclusive [`sync`](crate::sync) lock or inside a container's call, it runs when the
    /// thread has left them all.
    fn finalize(&self);
}

/// The supertrait that lets a trait's objects be traced. See [`trace_dyn!`](crate::trace_dyn).
///
/// ```
/// trait Label: holdfast::DynTrace + std::fmt::Display {}
/// impl Label for u32 {}
/// holdfast::trace_dyn!(dyn Label);
///
/// let label = holdfast::unsize!(holdfast::Cc::new(7_u32) => dyn Label);
/// assert_eq!(label.to_string(), "7");
/// ```
///
/// # Safety
///
/// Don't implement it: every `Trace + Send + Sync` type already does.
pub unsafe trait DynTrace: Send + Sync + 'static {
    #[doc(hidden)]
    fn __trace(&self, tracer: &mut Tracer<'_>);

    #[doc(hidden)]
    fn __dyn_owned_bytes(&self, _budget: &mut u32) -> usize {
        0
    }

    #[doc(hidden)]
    fn __dyn_type_id(&self) -> TypeId {
        TypeId::of::<Self>()
    }
}

// SAFETY: forwards to an implementation of `Trace`.
unsafe impl<T: Trace + Send + Sync> DynTrace for T {
    fn __trace(&self, tracer: &mut Tracer<'_>) {
        self.trace(tracer);
    }

    fn __dyn_owned_bytes(&self, budget: &mut u32) -> usize {
        self.__owned_bytes(budget)
    }

    fn __dyn_type_id(&self) -> TypeId {
        self.__type_id()
    }
}
