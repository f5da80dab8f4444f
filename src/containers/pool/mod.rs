//! A bounded set of items, each lent to one holder at a time and built when first needed.

use std::{
    collections::{VecDeque, hash_map::Entry},
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;

use super::holder::Holder;
use crate::{fork, guard::Lock, wait::WaitList};

/// `T` is a handle to the item. The pool keeps one while the item is lent, to take it back from a
/// holder that is gone.
pub(crate) struct Pool<H, T> {
    size: usize,
    /// Whether a forked child goes on lending its parent's items.
    lends_inherited: bool,
    state: Lock<State<H, T>>,
    pub(crate) waiters: WaitList,
}

/// `idle` and `loans` together never exceed the size.
struct State<H, T> {
    /// With the time of its return, the latest last.
    idle: VecDeque<(T, Instant)>,
    loans: FxHashMap<H, Loan<T>>,
    /// Set once the pool is shut down: what disposes of the items that come back.
    closer: Option<T>,
    /// The fork generation that the items belong to.
    generation: u64,
    /// Every item that it had at a fork. The parent is still using them, so they are never let go.
    inherited: Vec<T>,
}

struct Loan<T> {
    /// None while the holder builds it.
    item: Option<T>,
    depth: u64,
    /// Set if the item is not to be lent again: what disposes of it.
    closer: Option<T>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Checkout<T> {
    Item(T),
    /// The holder has a slot, and must `fill` or `cancel` it.
    Build,
    /// The holder is building its item already.
    Building,
    ShutDown,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Checkin<T> {
    Done,
    /// The item has left the pool, and the caller is to hand it to `closer`.
    Close {
        item: T,
        closer: T,
    },
    NotHeld,
}

impl<H: Holder, T: Copy> Pool<H, T> {
    pub(crate) fn new(size: usize) -> Self {
        Self {
            size,
            lends_inherited: false,
            state: Lock::from(State {
                idle: VecDeque::new(),
                loans: FxHashMap::default(),
                closer: None,
                generation: fork::generation(),
                inherited: Vec::new(),
            }),
            waiters: WaitList::default(),
        }
    }

    pub(crate) fn lending_inherited(self, lends_inherited: bool) -> Self {
        Self {
            lends_inherited,
            ..self
        }
    }

    /// `None` if `holder` has to wait. One that has an item gets the same again.
    #[inline]
    pub(crate) fn try_checkout(&self, holder: H) -> Option<Checkout<T>> {
        self.with(|state| {
            if let Some(loan) = state.loans.get_mut(&holder) {
                loan.depth += u64::from(loan.item.is_some());
                return Some(loan.item.map_or(Checkout::Building, Checkout::Item));
            }
            if state.closer.is_some() {
                return Some(Checkout::ShutDown);
            }
            if !self.has_room(state) {
                return None;
            }
            // The latest, so that spare items grow old and can be reaped.
            let item = state.idle.pop_back().map(|(item, _)| item);
            let (depth, closer) = (1, None);
            let loan = Loan {
                item,
                depth,
                closer,
            };
            state.loans.insert(holder, loan);
            Some(item.map_or(Checkout::Build, Checkout::Item))
        })
    }

    /// Whether `try_checkout` would give an answer.
    pub(crate) fn is_ready(&self, holder: H) -> bool {
        self.with(|state| {
            state.loans.contains_key(&holder) || state.closer.is_some() || self.has_room(state)
        })
    }

    pub(crate) fn is_holder(&self, holder: H) -> bool {
        self.with(|state| state.loans.contains_key(&holder))
    }

    pub(crate) fn fill(&self, holder: H, item: T) {
        self.with(|state| {
            // There is none if the holder forked meanwhile.
            if let Some(loan) = state.loans.get_mut(&holder) {
                loan.item = Some(item);
            }
        });
    }

    pub(crate) fn cancel(&self, holder: H) {
        self.with(|state| state.loans.remove(&holder));
        self.waiters.notify(1);
    }

    /// Undoes one checkout, or with `fully` all of them.
    #[inline]
    pub(crate) fn checkin(&self, holder: H, fully: bool) -> Checkin<T> {
        let now = Instant::now();
        let (outcome, freed) = self.with(|state| {
            let Entry::Occupied(mut entry) = state.loans.entry(holder) else {
                return (Checkin::NotHeld, false);
            };
            let Some(item) = entry.get().item else {
                return (Checkin::NotHeld, false);
            };
            if entry.get().depth > 1 && !fully {
                entry.get_mut().depth -= 1;
                return (Checkin::Done, false);
            }
            if let Some(closer) = entry.remove().closer.or(state.closer) {
                return (Checkin::Close { item, closer }, true);
            }
            state.idle.push_back((item, now));
            (Checkin::Done, true)
        });
        if freed {
            self.waiters.notify(1);
        }
        outcome
    }

    /// Has the holder's item go to `closer` at its checkin. Returns false if it has none.
    pub(crate) fn discard(&self, holder: H, closer: T) -> bool {
        self.with(|state| {
            let loan = state.loans.get_mut(&holder);
            loan.map(|loan| loan.closer = Some(closer)).is_some()
        })
    }

    /// Lends nothing more. The idle items are left for `remove_idle`.
    pub(crate) fn shut_down(&self, closer: T) {
        self.with(|state| state.closer = Some(closer));
        self.waiters.notify_all();
    }

    pub(crate) fn reopen(&self) {
        self.with(|state| state.closer = None);
    }

    pub(crate) fn is_shut_down(&self) -> bool {
        self.with(|state| state.closer.is_some())
    }

    /// Removes the item that has been idle longest, if that is `age` or more.
    pub(crate) fn remove_idle(&self, age: Duration) -> Option<T> {
        self.with(|state| {
            let (_, since) = state.idle.front()?;
            (since.elapsed() >= age).then(|| state.idle.pop_front())?
        })
        .map(|(item, _)| item)
    }

    /// How many items are built and not lent.
    pub(crate) fn idle(&self) -> usize {
        self.with(|state| self.reclaim(state).idle.len())
    }

    /// How many more holders could have an item at once.
    pub(crate) fn available(&self) -> usize {
        self.size - self.with(|state| self.reclaim(state).loans.len())
    }

    pub(crate) fn has_inherited(&self) -> bool {
        self.with(|state| !state.inherited.is_empty())
    }

    /// Visits every handle that the pool keeps, inside its lock.
    pub(crate) fn for_each(&self, visit: impl FnMut(T)) {
        self.with(|state| {
            let lent = state.loans.values().flat_map(|it| [it.item, it.closer]);
            let idle = state.idle.iter().map(|&(item, _)| item);
            let others = state.inherited.iter().copied().chain(state.closer);
            (lent.flatten().chain(idle).chain(others)).for_each(visit);
        });
    }

    #[inline]
    fn with<R>(&self, work: impl FnOnce(&mut State<H, T>) -> R) -> R {
        self.state.with(|state| {
            if state.generation != fork::generation() {
                self.inherit(state);
            }
            work(state)
        })
    }

    #[cold]
    fn inherit(&self, state: &mut State<H, T>) {
        state.generation = fork::generation();
        let lent = state.loans.values().filter_map(|loan| loan.item);
        let idle = state.idle.iter().map(|&(item, _)| item);
        state.inherited.extend(lent.chain(idle));
        if self.lends_inherited {
            // A holder that the fork left behind is in the middle of using its item.
            state.loans.retain(|holder, _| holder.watch(&self.waiters));
        } else {
            state.idle.clear();
            state.loans.clear();
        }
    }

    #[inline]
    fn has_room(&self, state: &mut State<H, T>) -> bool {
        state.loans.len() < self.size || self.reclaim(state).loans.len() < self.size
    }

    /// Ends the loans of holders that are gone, whose going has woken a waiter, and watches the rest.
    #[cold]
    fn reclaim<'state>(&self, state: &'state mut State<H, T>) -> &'state State<H, T> {
        let is_gone = |holder: &H, _: &mut _| !holder.watch(&self.waiters);
        for (_, loan) in state.loans.extract_if(is_gone) {
            if let (Some(item), None) = (loan.item, loan.closer) {
                state.idle.push_back((item, Instant::now()));
            }
        }
        state
    }
}

#[cfg(all(test, not(loom)))]
mod tests;
