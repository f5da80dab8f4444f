//! Lets the cycle collector see through a queue.

use super::Queue;
use crate::containers::trace::trace_guarded;
use crate::{Trace, Tracer};

// SAFETY: the queue owns its items, lends them only inside the guard, and just drops them in the end.
unsafe impl<T: Trace> Trace for Queue<T> {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        trace_guarded::<T, _>(&self.state, tracer, |state, tracer| {
            let (slots, store) = state.parts();
            tracer.visit_all(slots.items());
            store.for_each(|item| tracer.visit(item));
        });
    }

    fn is_type_tracked() -> bool {
        T::is_type_tracked()
    }

    fn __owned_bytes(&self, budget: &mut u32) -> usize {
        self.gauge.attach(budget, |visit| self.for_each(visit));
        0
    }
}
