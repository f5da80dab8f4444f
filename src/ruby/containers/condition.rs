//! A [`Monitor`]'s condition variable.

use magnus::{Error, Ruby};

use super::monitor::Monitor;
use crate::{
    containers::condition::{self, Ticket},
    ruby::{
        gc::container::Container,
        owner::{Owner, holdings::Holdings},
        vm::{
            call::uninterrupted,
            raw::{ensure, propagate},
        },
        wait::{check_interrupts, is_interrupted, timeout::Timeout, wait},
    },
    wait::Deadline,
};

/// Lets the holder of a [`Monitor`] leave it until another holder signals.
///
/// ```
/// use std::sync::Arc;
///
/// use holdfast::ruby::{Condition, Monitor, Timeout};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let monitor = Arc::new(Monitor::new());
/// let ready = Arc::new(Condition::new(&monitor));
/// assert!(ready.signal(ruby).is_err(), "only the monitor's holder may signal");
///
/// monitor.enter(ruby, Timeout::NONE)?;
/// let (their_monitor, their_ready) = (monitor.clone(), ready.clone());
/// let signaller = ruby.thread_create_from_fn(move |ruby| {
///     their_monitor.synchronize(ruby, Timeout::NONE, || their_ready.broadcast(ruby))
/// });
/// assert!(ready.wait(ruby, Timeout::NONE)?);
/// assert_eq!((monitor.is_owned(ruby)?, ready.num_waiting()), (true, 0));
/// # Ok(()) }).unwrap();
/// ```
pub struct Condition {
    monitor: Monitor,
    line: Holdings<condition::Condition<Owner>>,
}

impl Container for Condition {}

impl Condition {
    /// A condition of `monitor`.
    pub fn new(monitor: &Monitor) -> Self {
        Self {
            monitor: monitor.share(),
            line: Holdings::new(condition::Condition::new()),
        }
    }

    /// Leaves the monitor, waits for a signal, and enters again as many times as before. Returns false on
    /// a timeout.
    ///
    /// It enters the monitor again even after a timeout or an error, however long that takes.
    pub fn wait(&self, ruby: &Ruby, timeout: Timeout) -> Result<bool, Error> {
        let monitor = &self.monitor;
        let caller = monitor.running_holder(ruby)?;
        let line = self.line.for_caller(caller);
        // In the line before leaving, so that the next holder's signal finds us.
        let mut ticket = Some(line.join(caller));
        let depth = monitor.lock(caller).exit_fully(caller);
        let slept = sleep(ruby, &mut ticket, timeout.0);
        let signalled = ticket.is_some_and(Ticket::leave);
        let outcome = ensure(slept, || reenter(ruby, monitor, caller, depth, RETRIES));
        if signalled && outcome.is_err() {
            line.signal(1);
        }
        outcome.map(|()| signalled)
    }

    /// Wakes the caller that has waited longest. The running fiber must hold the monitor.
    pub fn signal(&self, ruby: &Ruby) -> Result<(), Error> {
        let caller = self.monitor.running_holder(ruby)?;
        self.line.for_caller(caller).signal(1);
        Ok(())
    }

    /// Wakes every waiting caller. The running fiber must hold the monitor.
    pub fn broadcast(&self, ruby: &Ruby) -> Result<(), Error> {
        let caller = self.monitor.running_holder(ruby)?;
        self.line.for_caller(caller).signal(usize::MAX);
        Ok(())
    }

    /// How many callers are waiting for a signal.
    pub fn num_waiting(&self) -> usize {
        self.line.get().waiting()
    }
}

fn sleep(ruby: &Ruby, ticket: &mut Option<Ticket<Owner>>, deadline: Deadline) -> Result<(), Error> {
    // Not a clone, which an abandoned fiber would leak.
    let Some(waiters) = ticket.as_ref().map(|it| &raw const it.call().waiters) else {
        return Ok(());
    };
    // SAFETY: the list is in the ticket's `Arc`, and `wait` moves the ticket but hands it back.
    let waiters = unsafe { &*waiters };
    let attempt = |ticket: &mut Option<Ticket<Owner>>, _| {
        ticket.as_ref()?.call().is_signalled().then_some(())
    };
    wait(ruby, &[waiters], deadline, ticket, attempt)?;
    // Raised here, an interrupt lets the signal go to another waiter.
    match is_interrupted(ruby) {
        true => check_interrupts(),
        false => Ok(()),
    }
}

/// No mask holds back `Fiber#raise` or what a signal handler raises, so entering is tried again
/// after them. The bound is for an error that would never stop, such as having no descriptor left.
const RETRIES: u32 = 16;

fn reenter(
    ruby: &Ruby,
    monitor: &Monitor,
    caller: Owner,
    depth: u64,
    retries: u32,
) -> Result<(), Error> {
    if monitor.lock(caller).try_enter(caller, depth) {
        return Ok(());
    }
    let mut entered = false;
    let outcome = uninterrupted(&mut || {
        match monitor.enter_as(ruby, caller, depth, Deadline::Never) {
            Ok(_) => entered = true,
            // SAFETY: `uninterrupted` lets Ruby raise, and this frame owns nothing else.
            Err(error) => unsafe { propagate(error) },
        }
    });
    match entered || retries == 0 {
        true => outcome,
        false => ensure(outcome, || {
            reenter(ruby, monitor, caller, depth, retries - 1)
        }),
    }
}
