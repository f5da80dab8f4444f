//! The line of callers at a condition variable. A signal goes to one who was there before it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
};

use super::holder::Holder;
use crate::{guard::Lock, wait::WaitList};

/// A handle to the line. Tickets keep one, since an abandoned fiber can outlive the condition.
#[derive(Clone)]
pub(crate) struct Condition<H>(Arc<Lock<Line<H>>>);

struct Line<H> {
    /// In order of arrival.
    callers: BTreeMap<u64, (H, Arc<Call>)>,
    arrived: u64,
}

/// What one caller waits for.
#[derive(Default)]
pub(crate) struct Call {
    /// Relaxed: it is set inside the line's lock and before notifying, and publishes nothing.
    signalled: AtomicBool,
    pub(crate) waiters: WaitList,
}

/// A place in the line. Dropping it passes on a signal that it has been given.
pub(crate) struct Ticket<H: Holder> {
    condition: Condition<H>,
    /// None once it has left.
    place: Option<u64>,
    call: Arc<Call>,
}

impl<H: Holder> Condition<H> {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Lock::from(Line {
            callers: BTreeMap::new(),
            arrived: 0,
        })))
    }

    pub(crate) fn join(&self, caller: H) -> Ticket<H> {
        let call = Arc::<Call>::default();
        let place = self.0.with(|line| {
            line.arrived += 1;
            line.callers.insert(line.arrived, (caller, call.clone()));
            line.arrived
        });
        Ticket {
            condition: self.clone(),
            place: Some(place),
            call,
        }
    }

    /// Signals the first `count` callers that aren't gone.
    pub(crate) fn signal(&self, count: usize) {
        let calls: smallvec::SmallVec<[_; 2]> = self.0.with(|line| {
            std::iter::from_fn(|| line.callers.pop_first())
                .filter(|(_, (caller, _))| !caller.is_gone())
                .take(count)
                .map(|(_, (_, call))| call)
                .inspect(|call| call.signalled.store(true, Relaxed))
                .collect()
        });
        // Outside the lock: each is a system call.
        calls.iter().for_each(|call| call.waiters.notify_all());
    }

    pub(crate) fn waiting(&self) -> usize {
        self.0.with(|line| {
            let callers = line.callers.values();
            callers.filter(|(caller, _)| !caller.is_gone()).count()
        })
    }
}

impl Call {
    pub(crate) fn is_signalled(&self) -> bool {
        self.signalled.load(Relaxed)
    }
}

impl<H: Holder> Ticket<H> {
    pub(crate) fn call(&self) -> &Call {
        &self.call
    }

    /// Leaves the line, and returns whether it was signalled, which is then the caller's to act on.
    pub(crate) fn leave(mut self) -> bool {
        self.step_out()
    }

    fn step_out(&mut self) -> bool {
        self.place.take().is_some_and(|place| {
            self.condition.0.with(|line| line.callers.remove(&place));
            self.call.is_signalled()
        })
    }
}

impl<H: Holder> Drop for Ticket<H> {
    fn drop(&mut self) {
        if self.step_out() {
            self.condition.signal(1);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn signals_in_order_those_who_came_before_and_are_not_gone() {
        let condition = Condition::<u64>::new();
        condition.signal(1);
        let tickets = [1, 2, 4].map(|caller| condition.join(caller));
        assert_eq!(condition.waiting(), 2);
        condition.signal(1);
        assert_eq!(tickets.map(Ticket::leave), [false, true, false]);
        assert_eq!(condition.waiting(), 0);
    }

    #[test]
    fn a_dropped_ticket_passes_its_signal_on() {
        let condition = Condition::<u64>::new();
        let [first, second, third] = [2, 4, 6].map(|caller| condition.join(caller));
        condition.signal(1);
        drop(first);
        assert_eq!([second.leave(), third.leave()], [true, false]);
    }
}
