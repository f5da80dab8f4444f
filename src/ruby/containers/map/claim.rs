//! A key that a block is computing, and the writers who wait for it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::*},
    },
};

use magnus::{Error, Ruby};
use rb_sys::VALUE;

use crate::{
    guard::Lock,
    ruby::{
        gc::roots::Roots,
        owner::Owner,
        parcel::format::item::{self, Item},
        vm::globals,
        wait::timeout::Timeout,
    },
    wait::{WaitList, Waiter},
};

/// Owned by the entry and by its waiters, but not by its holder, whose stack may just vanish.
pub(super) struct Claim {
    pub(super) holder: Owner,
    /// The map was cleared since the block began. Relaxed: it is used inside the entry's guard.
    is_outdated: AtomicBool,
    /// A waiter has been passed over for long. Relaxed: only fairness depends on it.
    has_starving_waiter: AtomicBool,
    /// Made by the first waiter, inside the entry's guard.
    waiters: OnceLock<WaitList>,
    /// Set inside the entry's guard, if there are waiters: the value that the block stored, if any.
    /// It is theirs even if the entry is evicted before they run.
    outcome: OnceLock<Option<(Item, Roots)>>,
}

impl Claim {
    pub(super) fn new(holder: Owner) -> Arc<Self> {
        Arc::new(Self {
            holder,
            is_outdated: AtomicBool::new(false),
            has_starving_waiter: AtomicBool::new(false),
            waiters: OnceLock::new(),
            outcome: OnceLock::new(),
        })
    }

    pub(super) fn outdate(&self) {
        self.is_outdated.store(true, Relaxed);
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.is_outdated.load(Relaxed)
    }

    /// Asks that the key is not claimed again before its waiters have had their chance.
    pub(super) fn insist(&self) {
        self.has_starving_waiter.store(true, Relaxed);
    }

    pub(super) fn has_starving_waiter(&self) -> bool {
        self.has_starving_waiter.load(Relaxed)
    }

    /// A handle to [`wait`] with. Call it as the marker of the entry's guard.
    pub(super) fn join(self: &Arc<Self>) -> Arc<Self> {
        self.waiters.get_or_init(WaitList::default);
        self.clone()
    }

    /// Call it as the marker of the entry's guard, and [`wake`](Self::wake) outside.
    ///
    /// # Safety
    ///
    /// The references of `stored` are live, and the caller has the GVL.
    pub(super) unsafe fn end(&self, stored: Option<Item>) {
        if self.waiters.get().is_some() {
            // SAFETY: the caller's promise.
            let roots = unsafe { item::root(&stored) };
            _ = self.outcome.set(stored.map(|value| (value, roots)));
        }
    }

    pub(super) fn wake(&self) {
        self.waiters
            .get()
            .into_iter()
            .for_each(WaitList::notify_all);
    }

    /// Only for one who has joined. A holder that is gone never ends its claim.
    fn is_over(&self) -> bool {
        let waiters = self.waiters.get().expect("the caller has joined");
        self.outcome.get().is_some() || !self.holder.watch_for_all(waiters)
    }
}

/// What can't run during a wait: under a scheduler one fiber, and else every fiber of its thread.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stalled {
    Fiber(Owner),
    Thread(VALUE),
}

/// The number tells apart nested waits: a signal handler's can begin inside its thread's.
type Place = (Stalled, usize);

/// Who waits for which claim, in all maps.
static WAITS: Lock<BTreeMap<Place, (Owner, Arc<Claim>)>> = Lock::new(BTreeMap::new());

/// An entry in [`WAITS`] and a place in the map's count of waiters, both given up on drop.
#[derive(Default)]
struct Waiting(Option<(Place, Arc<Claim>, Waiter)>);

impl Waiting {
    /// Returns None if the wait would close a cycle. Under one lock, so just one of a cycle is refused.
    fn begin(ruby: &Ruby, waiter: Owner, claim: Arc<Claim>, count: &WaitList) -> Option<Self> {
        let thread = waiter.thread().filter(|_| waiter.would_block(ruby, waiter));
        let stalled = thread.map_or(Stalled::Fiber(waiter), Stalled::Thread);
        let place = WAITS.with(|waits| {
            let of = |stalled| waits.range((stalled, 0)..=(stalled, usize::MAX));
            // No cycle is ever let in, so this ends.
            let mut ahead = vec![&claim];
            while let Some(next) = ahead.pop() {
                if next.is_over() {
                    continue;
                }
                let thread = next.holder.thread().map(Stalled::Thread);
                for needed in thread.into_iter().chain([Stalled::Fiber(next.holder)]) {
                    if needed == stalled {
                        return None;
                    }
                    // A wait that `fork` left behind names a thread whose address may be reused.
                    let live = of(needed).filter(|(_, (waiter, _))| !waiter.is_gone());
                    ahead.extend(live.map(|(_, (_, claim))| claim));
                }
            }
            let depth = of(stalled).next_back().map_or(0, |(&(_, it), _)| it + 1);
            waits.insert((stalled, depth), (waiter, claim.clone()));
            Some((stalled, depth))
        })?;
        Some(Self(Some((place, claim, Waiter::new(&[count])))))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some((place, ..)) = &self.0 {
            WAITS.with(|waits| waits.remove(place));
        }
    }
}

/// Waits until `claim`, which the caller has joined, is over. Returns the value that it stored,
/// whose references are safe until the next safepoint.
#[cold]
pub(super) fn wait(
    ruby: &Ruby,
    claim: Arc<Claim>,
    count: &WaitList,
    timeout: Timeout,
) -> Result<Option<Item>, Error> {
    let deadlock = |why| Error::new(ruby.exception_thread_error(), format!("deadlock; {why}"));
    let waiter = Owner::current(ruby)?;
    if claim.holder == waiter {
        return Err(deadlock(
            "a key can't be written inside the block that computes it",
        ));
    }
    if waiter.would_block(ruby, claim.holder) && !claim.is_over() {
        return Err(deadlock(
            "another fiber of this thread is computing the key",
        ));
    }
    let list: *const WaitList = claim.waiters.get().expect("the caller has joined");
    // All that this frame owns, so that nothing is left behind if the fiber is never resumed.
    let mut waiting = Waiting::begin(ruby, waiter, claim, count)
        .ok_or_else(|| deadlock("blocks are waiting for each other's keys"))?;
    let attempt = |waiting: &mut Waiting, _| {
        let (_, claim, _) = waiting.0.as_ref()?;
        claim.is_over().then_some(())
    };
    // SAFETY: `waiting` keeps the claim, and so its list, until this function returns.
    let list = unsafe { &*list };
    let over = Owner::wait(ruby, list, timeout.0, &mut waiting, attempt)?;
    if over
        .or_else(|| attempt(&mut waiting, crate::ruby::wait::Gvl::Held))
        .is_none()
    {
        let class = ruby.get_inner(globals::get().timeout_error);
        return Err(Error::new(
            class,
            "timed out waiting for a key that is being computed",
        ));
    }
    let stored = waiting
        .0
        .as_ref()
        .and_then(|(_, claim, _)| claim.outcome.get()?.as_ref());
    Ok(stored.and_then(|(item, _)| item.share()))
}
