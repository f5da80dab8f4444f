//! What a `Trace` implementation reports to.

use std::marker::PhantomData;

use super::Trace;

/// The collector's visitor. See [`Trace`].
pub struct Tracer<'graph>(PhantomData<&'graph mut ()>);

impl Tracer<'_> {
    /// Reports the pointers in one part of the value being traced.
    #[inline]
    pub fn visit<T: Trace + ?Sized>(&mut self, part: &T) {
        part.trace(self);
    }

    /// Visits each of `parts`.
    #[inline]
    pub fn visit_all<'part, T: Trace>(&mut self, parts: impl IntoIterator<Item = &'part T>) {
        parts.into_iter().for_each(|part| self.visit(part));
    }
}
