//! The locks, on their own and against the collector.

mod cc_support;
#[path = "cc_support/moves.rs"]
mod moves;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::Duration;

use cc_support::{Census, Collector, Life, Node, at_every_step, fail, finish, nominate};
use cc_support::{size, wait_until, while_collecting};
use holdfast::sync::{Monitor, Mutex, RwLock};
use holdfast::{Cc, Trace};
use moves::Holder;

macro_rules! holders {
    ($($name:ident: $ty:ty, |$lock:ident| $items:expr;)*) => {$(
        mod $name {
            use super::*;

            struct Kind;

            impl Holder for Kind {
                type Of<T: Trace + Send + Sync> = $ty;

                fn new<T: Trace + Send + Sync>() -> $ty {
                    Default::default()
                }

                fn put<T: Trace + Send + Sync>($lock: &$ty, item: T) {
                    $items.push(item);
                }

                fn take<T: Trace + Send + Sync>($lock: &$ty) -> Option<T> {
                    $items.pop()
                }
            }

            #[test]
            fn survives_a_move_at_every_step() {
                let _collector = Collector::manual();
                moves::survives_a_move_at_every_step::<Kind>();
            }

            #[test]
            fn survives_moves_by_threads() {
                let _collector = Collector::manual();
                moves::survives_moves_by_threads::<Kind>();
            }
        }
    )*};
}

fn spin<G>(attempt: impl Fn() -> Option<G>) -> G {
    loop {
        match attempt() {
            Some(guard) => return guard,
            None => thread::yield_now(),
        }
    }
}

holders! {
    mutex: Mutex<Vec<T>>, |lock| lock.lock();
    mutex_tried: Mutex<Vec<T>>, |lock| spin(|| lock.try_lock());
    rw_lock: RwLock<Vec<T>>, |lock| lock.write();
    rw_lock_tried: RwLock<Vec<T>>, |lock| spin(|| lock.try_write());
    monitor: Monitor<Vec<T>>, |lock| lock.lock();
    mutex_under_a_reader: RwLock<Box<Mutex<Vec<T>>>>, |lock| lock.read().lock();
    mutex_borrowed_mutably: Mutex<Mutex<Vec<T>>>, |lock| lock.lock().get_mut();
}

#[test]
fn waking_from_a_wait_counts_as_a_write() {
    #[derive(Trace)]
    struct Hub {
        sides: [Cc<Monitor<Option<Cc<Hub>>>>; 2],
        #[trace(skip)]
        _life: Life,
    }

    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let hub = Cc::new(Hub {
            sides: Default::default(),
            _life: census.life(),
        });
        *hub.sides[0].lock() = Some(hub.clone());
        nominate(&hub);
        let stage = Mutex::new(0);
        let taken = thread::scope(|scope| {
            let waiter = scope.spawn(|| {
                let mut side = hub.sides[0].lock().wait_until(|_| {
                    let mut stage = stage.lock();
                    *stage = (*stage).max(1);
                    *stage == 2
                });
                side.take()
            });
            wait_until(|| *stage.lock() == 1);
            // Getting the lock shows that the waiter has gone to sleep.
            drop(hub.sides[0].lock());
            advance();
            *stage.lock() = 2;
            hub.sides[0].notify_all();
            waiter.join().unwrap()
        });
        *hub.sides[1].lock() = taken;
        finish();
        assert_eq!(census.alive(), 1);
    });
}

#[test]
fn the_collector_never_makes_an_attempt_fail() {
    let _collector = Collector::manual();
    let census = Census::default();
    let nodes = || Vec::from_iter((0..50).map(|_| census.node()));
    let locks: Cc<(Mutex<Vec<Cc<Node>>>, _)> = Cc::new((nodes().into(), RwLock::new(nodes())));
    while_collecting(|| {
        for _ in 0..size(200_000, 2_000_000) {
            nominate(&locks);
            assert!(locks.0.try_lock().is_some());
            assert!(locks.1.try_write().is_some());
            assert!(locks.1.try_read().is_some());
        }
    });
}

#[test]
fn attempts_fail_while_the_program_holds_the_lock() {
    let (mutex, lock, monitor) = (Mutex::new(1), RwLock::new(2), Monitor::new(3));
    assert_eq!(
        format!("{mutex:?} {lock:?} {monitor:?}"),
        "Mutex(1) RwLock(2) Monitor(3)"
    );
    let held = (mutex.lock(), lock.read(), monitor.lock());
    assert!(
        mutex.try_lock().is_none() && lock.try_write().is_none() && monitor.try_lock().is_none()
    );
    assert_eq!(*lock.try_read().unwrap(), 2);
    assert_eq!(format!("{mutex:?}"), "Mutex(<locked>)");
    drop(held);
    let _writing = lock.write();
    assert!(lock.try_read().is_none());
}

#[test]
fn a_panic_poisons_nothing() {
    let _collector = Collector::manual();
    let census = Census::default();
    let (node, lock, monitor) = (census.ring(1), RwLock::new(0), Monitor::new(0));
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut held = (node.edges.lock(), lock.write(), monitor.lock());
        (*held.1, *held.2) = (1, 2);
        fail();
    }));
    assert!(outcome.is_err());
    assert_eq!(
        (node.edges.lock().len(), *lock.read(), *monitor.lock()),
        (1, 1, 2)
    );
    drop(node);
    holdfast::collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_timed_wait_ends_with_the_condition_or_the_time() {
    let monitor = Monitor::new(0);
    for timeout in [Duration::ZERO, Duration::from_millis(2)] {
        assert!(
            monitor
                .lock()
                .wait_until_timeout(timeout, |_| false)
                .is_err()
        );
        assert!(monitor.lock().wait_until_timeout(timeout, |_| true).is_ok());
    }
    thread::scope(|scope| {
        let held = monitor.lock();
        scope.spawn(|| {
            *monitor.lock() = 7;
            monitor.notify_one();
        });
        assert_eq!(
            *held
                .wait_until_timeout(Duration::MAX, |it| *it > 0)
                .unwrap(),
            7
        );
    });
}

#[test]
fn early_wake_ups_do_not_extend_a_timed_wait() {
    let monitor = Monitor::new(());
    thread::scope(|scope| {
        let timeout = Duration::from_millis(20);
        let monitor = &monitor;
        let waiter = scope.spawn(move || {
            monitor
                .lock()
                .wait_until_timeout(timeout, |()| false)
                .is_err()
        });
        wait_until(|| {
            monitor.notify_all();
            waiter.is_finished()
        });
        assert!(waiter.join().unwrap());
    });
}
