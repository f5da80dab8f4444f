//! loom's exhaustive schedules of the guard, and of sleeping and waking, on the real code.
//!
//! A lost wake-up shows as a deadlock. crossbeam's rings are not modelled: each of their
//! operations is one step.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Wake, Waker},
};

use loom::{cell::UnsafeCell, sync::atomic::AtomicUsize, thread};

use crate::{
    GcGuard,
    containers::Queue,
    wait::{Deadline, Parker, WaitList, Waiter, block},
};

pub(crate) fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 100_000;
    builder.check(move || {
        // Makes the reader slots before any thread starts, which would otherwise order those threads.
        GcGuard::new().consume(|| ());
        body();
    });
}

/// Runs `work` on a new thread, with its own handle to `shared`.
pub(crate) fn spawn<S: 'static, R: 'static>(
    shared: &Arc<S>,
    work: impl FnOnce(&S) -> R + 'static,
) -> thread::JoinHandle<R> {
    let shared = shared.clone();
    thread::spawn(move || work(&shared))
}

/// loom fails a model in which the cell is written unordered with another access.
type Watched = (GcGuard, UnsafeCell<()>);

fn consume((guard, cell): &Watched) {
    guard.consume(|| cell.with(|_| ()));
}

fn mark((guard, cell): &Watched) {
    guard.mark(|| cell.with_mut(|_| ()));
}

#[test]
fn loom_a_marker_never_overlaps_a_consumer() {
    model(4, || {
        let watched = Arc::new(Watched::default());
        let consumer = spawn(&watched, |watched| (consume(watched), consume(watched)));
        mark(&watched);
        mark(&watched);
        consumer.join().unwrap();
    });
}

#[test]
fn loom_two_markers_take_turns() {
    model(4, || {
        let watched = Arc::new(Watched::default());
        let marker = spawn(&watched, |watched| (mark(watched), consume(watched)));
        mark(&watched);
        marker.join().unwrap();
    });
}

/// Something to wait for, with the weakest ordering that a container could use.
#[derive(Default)]
struct Tokens(AtomicUsize, WaitList);

impl Tokens {
    fn give(&self) {
        self.0.fetch_add(1, Relaxed);
        self.1.notify_after_rmw(1);
    }

    fn try_take(&self) -> Option<usize> {
        self.0
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .ok()
    }

    fn take(&self) {
        block(&[&self.1], Deadline::Never, || self.try_take()).unwrap();
    }

    /// Takes one as an executor would: it polls again only after a wake-up.
    fn take_as_a_task(&self) {
        struct Unpark(thread::Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let mut waiter = Waiter::new(&[&self.1]);
        while waiter.poll(&waker, || self.try_take()).is_none() {
            thread::park();
        }
    }
}

#[test]
fn loom_a_change_never_slips_between_attempt_and_sleep() {
    model(3, || {
        let tokens = Arc::new(Tokens::default());
        let giver = spawn(&tokens, |tokens| (tokens.give(), tokens.give()));
        tokens.take();
        tokens.take();
        giver.join().unwrap();
    });
}

#[test]
fn loom_an_interrupted_waiter_passes_its_notification_on() {
    model(2, || {
        let tokens = Arc::new(Tokens::default());
        let patient = spawn(&tokens, Tokens::take);
        let parker = Parker::new();
        let mut waiter = Waiter::new(&[&tokens.1]);
        // First on the list, it is notified and interrupted before it can take the token.
        let give_and_interrupt = || {
            thread::yield_now();
            tokens.give();
            parker.interrupt();
            None::<()>
        };
        assert_eq!(
            parker.wait(&mut waiter, Deadline::Never, give_and_interrupt),
            None
        );
        patient.join().unwrap();
    });
}

#[test]
fn loom_a_change_never_slips_past_a_poll() {
    model(3, || {
        let tokens = Arc::new(Tokens::default());
        let giver = spawn(&tokens, |tokens| (tokens.give(), tokens.give()));
        tokens.take_as_a_task();
        tokens.take_as_a_task();
        giver.join().unwrap();
    });
}

#[test]
fn loom_a_dropped_future_costs_no_thread_or_task_its_wake_up() {
    for take in [Tokens::take, Tokens::take_as_a_task] {
        model(2, move || {
            let tokens = Arc::new(Tokens::default());
            // First on the list, it gets the wake-up and is dropped without using it.
            let mut dropped = Waiter::new(&[&tokens.1]);
            assert_eq!(dropped.poll(Waker::noop(), || tokens.try_take()), None);
            let giver = spawn(&tokens, |tokens| (tokens.give(), drop(dropped)));
            take(&tokens);
            giver.join().unwrap();
        });
    }
}

#[test]
fn loom_a_future_that_is_never_polled_again_holds_up_no_thread_or_task() {
    for take in [Tokens::take, Tokens::take_as_a_task] {
        model(2, move || {
            let tokens = Arc::new(Tokens::default());
            let mut idle = Waiter::new(&[&tokens.1]);
            assert_eq!(idle.poll(Waker::noop(), || tokens.try_take()), None);
            let giver = spawn(&tokens, Tokens::give);
            take(&tokens);
            giver.join().unwrap();
        });
    }
}

#[test]
fn loom_a_bounded_queue_wakes_each_side() {
    model(2, || {
        let queue = Arc::new(Queue::bounded(1));
        let producer = spawn(&queue, |queue| (1..=2).try_for_each(|n| queue.push(n)));
        assert_eq!((queue.pop(), queue.pop()), (Some(1), Some(2)));
        producer.join().unwrap().unwrap();
    });
}

#[test]
fn loom_a_push_that_races_close_fails_or_can_be_popped() {
    model(3, || {
        let queue = Arc::new(Queue::unbounded());
        let producer = spawn(&queue, |queue| queue.push(1).is_ok());
        queue.close();
        assert_eq!(queue.pop().is_some(), producer.join().unwrap());
    });
}

#[test]
fn loom_an_in_flight_item_comes_back_or_drains_the_queue() {
    for claimed in [true, false] {
        model(3, move || {
            let queue = Arc::new(Queue::unbounded());
            queue.push(1).unwrap();
            let ticket = queue.try_hold().unwrap();
            queue.close();
            let popper = spawn(&queue, Queue::pop);
            match claimed {
                true => assert_eq!(queue.claim(ticket), Some(1)),
                false => queue.give_back(ticket),
            }
            assert_eq!(popper.join().unwrap(), (!claimed).then_some(1));
        });
    }
}
