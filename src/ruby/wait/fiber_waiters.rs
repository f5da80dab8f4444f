//! Lets any number of one scheduler's fibers wait on a few descriptors.
//!
//! A scheduler's `unblock` is safe only from its Ractor, so a waker can do no more than wake a descriptor.
//! The first few fibers to sleep are *listeners*, each on a descriptor of its own. The rest are *blocked*
//! through the scheduler: their wakers wake a listener, which unblocks them.
//!
//! Whoever ends a sleep and leaves no listener unblocks another fiber, which then becomes one or
//! does the same. All of that is part of the sleep, since no Ruby call may follow an attempt.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::*},
    },
    task::{Wake, Waker},
    time::Duration,
};

use magnus::{Error, Ruby, rb_sys::AsRawId};
use rb_sys::{ID, VALUE};

use super::{descriptor, wake_fd::WakeFd};
use crate::{
    fork,
    guard::Lock,
    ruby::{
        gc::{
            hidden::{Contents, Hidden},
            mark::Batch,
        },
        vm::{call::uninterrupted, raw},
    },
    wait::Deadline,
};

/// With no more waiters than this, each is woken directly.
const LISTENERS: usize = 16;
/// A scheduler may abandon the listeners, and nothing else can unblock a fiber. So a blocked one
/// looks for itself, at intervals that double from the first of these to the second.
const FIRST_LOOK: Duration = Duration::from_secs(1);
const RAREST_LOOK: Duration = Duration::from_secs(64);

/// The instance variable in which a scheduler keeps its waiters.
static NAME: OnceLock<ID> = OnceLock::new();

pub(super) fn install(ruby: &Ruby) {
    // Without an @, Ruby code can neither read nor set it. Each copy of the crate has its own.
    let name = ruby.intern(&format!("holdfast_fiber_waiters_{:p}", &NAME));
    _ = NAME.set(name.as_raw());
}

/// The part that only the scheduler's Ractor uses.
pub(super) struct FiberWaiters {
    routes: Arc<Lock<Routes>>,
    /// The blocked fibers that nobody has unblocked yet. Never borrowed across a Ruby call.
    blocked: RefCell<BTreeMap<u64, VALUE>>,
    /// A parent's descriptors are no use in a forked child.
    generation: u64,
}

/// The part that wakers use, from any thread. Each waiter has a number, in order of arrival.
#[derive(Default)]
struct Routes {
    listeners: BTreeMap<u64, Arc<WakeFd>>,
    /// Waiters that were woken while they had no descriptor.
    to_unblock: BTreeSet<u64>,
    issued: u64,
}

impl Routes {
    /// The descriptor to wake for those to unblock, if there are any: the newest is least likely abandoned.
    fn relay(&self) -> Option<Arc<WakeFd>> {
        let newest = self.listeners.values().next_back();
        newest.filter(|_| !self.to_unblock.is_empty()).cloned()
    }
}

impl Contents for FiberWaiters {
    fn mark(&self) {
        let fill = |batch: &mut Batch| {
            // SAFETY: no borrow spans a safepoint, nor does this one.
            if let Ok(blocked) = unsafe { self.blocked.try_borrow_unguarded() } {
                batch.fill(blocked.range(batch.next..).map(|(&key, &it)| (key, it)));
            }
        };
        // SAFETY: this is a mark callback, and each fiber has been marked since it was added.
        unsafe { Batch::mark_all(fill) }
    }
}

impl FiberWaiters {
    /// # Safety
    ///
    /// `scheduler` is the current one, and the caller keeps the handle on its stack.
    pub(super) unsafe fn of(scheduler: VALUE) -> Result<Hidden<Self>, Error> {
        let name = *NAME.get().expect("holdfast::ruby::init has been called");
        // SAFETY: the caller has the GVL, and only this function sets the variable.
        raw::protect(|| unsafe {
            let known = rb_sys::rb_attr_get(scheduler, name);
            if known != raw::NIL {
                let known = Hidden::<Self>::from_object(known);
                if known.get().generation == fork::generation() {
                    return known;
                }
            }
            let made = Hidden::new(|| Self {
                routes: Arc::default(),
                blocked: RefCell::default(),
                generation: fork::generation(),
            });
            // The fibers of a frozen scheduler share nothing.
            if raw::is_heap(scheduler) && !raw::Header::of(scheduler).is_frozen() {
                rb_sys::rb_ivar_set(scheduler, name, made.object());
            }
            made
        })
    }

    pub(super) fn register(&self) -> Registration {
        let number = self.routes.with(|routes| {
            routes.issued += 1;
            routes.issued
        });
        Registration(Arc::new(Route {
            routes: self.routes.clone(),
            number,
            woken: AtomicBool::new(false),
        }))
    }

    /// Suspends the current fiber until the registration's waker is woken, or `time` has passed.
    pub(super) fn sleep(
        &self,
        ruby: &Ruby,
        scheduler: VALUE,
        registration: &Registration,
        time: Option<Duration>,
    ) -> Result<(), Error> {
        let route = &*registration.0;
        let wake_fd = route.listen(ruby)?;
        // Relaxed: a waker sets it before it takes the lock. It took that either before `listen`
        // did, and we see the flag, or after, and finds us where `listen` put us.
        let (slept, overtaken) = match wake_fd {
            _ if route.woken.load(Relaxed) => (Ok(()), false),
            Some(wake_fd) => {
                wake_fd.expect_fork();
                // A fiber that is never resumed must not keep it open.
                let descriptor = wake_fd.descriptor();
                drop(wake_fd);
                (descriptor::await_readable(ruby, descriptor, time), false)
            }
            None => self.stay_blocked(scheduler, route, time),
        };
        // Relaxed: only a waker that is enlisted from now on matters, and enlisting takes a lock.
        route.woken.store(false, Relaxed);
        route.stop_listening();
        let outcome = raw::ensure(slept, || self.unblock_woken(scheduler));
        match overtaken {
            // The scheduler gets a turn to deliver it, or it would cut short this fiber's next wait.
            true => raw::ensure(outcome, || block(scheduler, Some(Duration::ZERO), drop)),
            false => outcome,
        }
    }

    /// Sleeps with no descriptor. Also returns whether a timer or an exception may have resumed the fiber
    /// ahead of an `unblock` that the scheduler still has.
    fn stay_blocked(
        &self,
        scheduler: VALUE,
        route: &Route,
        time: Option<Duration>,
    ) -> (Result<(), Error>, bool) {
        let end = time.map_or(Deadline::Never, Deadline::after);
        let mut interval = FIRST_LOOK;
        loop {
            let due = end.min(Deadline::after(interval));
            let slept = block(scheduler, due.remaining(), |fiber| {
                self.blocked.borrow_mut().insert(route.number, fiber);
            });
            if self.blocked.borrow_mut().remove(&route.number).is_none() {
                let overtaken = slept.is_err() || due.has_passed();
                return (slept, overtaken);
            }
            // Relaxed: a waker that we miss here leaves our number, and we look again later.
            let woken = route.woken.load(Relaxed);
            if slept.is_err() || end.has_passed() || woken || self.nobody_listens() {
                return (slept, false);
            }
            interval = RAREST_LOOK.min(2 * interval);
        }
    }

    fn nobody_listens(&self) -> bool {
        self.routes.with(|routes| routes.listeners.is_empty())
    }

    /// Unblocks the fibers that have been woken, and one more if nobody is listening.
    fn unblock_woken(&self, scheduler: VALUE) -> Result<(), Error> {
        let mut outcome = Ok(());
        while let Some(number) = self.routes.with(|routes| routes.to_unblock.pop_first()) {
            // An error is this fiber's to raise, once the others have been served.
            outcome = raw::ensure(outcome, || self.unblock(scheduler, number));
        }
        let first = self.blocked.borrow().keys().next().copied();
        match first.filter(|_| self.nobody_listens()) {
            Some(number) => raw::ensure(outcome, || self.unblock(scheduler, number)),
            None => outcome,
        }
    }

    fn unblock(&self, scheduler: VALUE, number: u64) -> Result<(), Error> {
        let Some(fiber) = self.blocked.borrow_mut().remove(&number) else {
            return Ok(());
        };
        let _alive = raw::KeepAlive(fiber);
        // An interrupt inside the scheduler's method would leave that fiber asleep for good.
        // SAFETY: we have the GVL, both objects are live, and `uninterrupted` lets Ruby raise.
        uninterrupted(&mut || unsafe {
            rb_sys::rb_fiber_scheduler_unblock(scheduler, fiber, fiber);
        })
    }
}

/// Shows the current fiber to `note`, then suspends it until it is unblocked or `time` has passed.
fn block(scheduler: VALUE, time: Option<Duration>, note: impl FnOnce(VALUE)) -> Result<(), Error> {
    // SAFETY: we have the GVL, and the scheduler is the current one.
    raw::protect(|| unsafe {
        let (fiber, timeout) = (rb_sys::rb_fiber_current(), descriptor::seconds(time));
        note(fiber);
        rb_sys::rb_fiber_scheduler_block(scheduler, fiber, timeout);
    })
}

/// One waiter's place among the waiters. It may be dropped during GC.
pub(super) struct Registration(Arc<Route>);

impl Registration {
    pub(super) fn waker(&self) -> Waker {
        self.0.clone().into()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // An abandoned listener may have been woken for others.
        if self.0.stop_listening()
            && let Some(wake_fd) = self.0.routes.with(|routes| routes.relay())
        {
            wake_fd.wake();
        }
    }
}

struct Route {
    routes: Arc<Lock<Routes>>,
    number: u64,
    /// Whether the waker has been woken since the last sleep ended.
    woken: AtomicBool,
}

impl Route {
    /// Becomes a listener, unless there are enough of them or no descriptor can be had.
    fn listen(&self, ruby: &Ruby) -> Result<Option<Arc<WakeFd>>, Error> {
        let listeners = self.routes.with(|routes| routes.listeners.len());
        let wake_fd = match listeners {
            0 => Some(WakeFd::after_collecting(ruby)?.map_err(raw::system_error)?),
            1..LISTENERS => WakeFd::new().ok(),
            _ => None,
        };
        let Some(wake_fd) = wake_fd.map(Arc::new) else {
            return Ok(None);
        };
        let has_relay_work = self.routes.with(|routes| {
            routes.listeners.insert(self.number, wake_fd.clone());
            !routes.to_unblock.is_empty()
        });
        if has_relay_work {
            wake_fd.wake_by_ref();
        }
        Ok(Some(wake_fd))
    }

    /// Returns whether it was a listener.
    fn stop_listening(&self) -> bool {
        // The descriptor is closed outside the lock.
        let wake_fd = self.routes.with(|routes| {
            routes.to_unblock.remove(&self.number);
            routes.listeners.remove(&self.number)
        });
        wake_fd.is_some()
    }
}

impl Wake for Route {
    fn wake(self: Arc<Self>) {
        // Relaxed: the lock below publishes it.
        self.woken.store(true, Relaxed);
        let wake_fd = self.routes.with(|routes| {
            routes.listeners.get(&self.number).cloned().or_else(|| {
                routes.to_unblock.insert(self.number);
                routes.relay()
            })
        });
        if let Some(wake_fd) = wake_fd {
            wake_fd.wake();
        }
    }
}
