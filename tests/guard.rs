//! What `GcGuard` promises, on real threads.

use std::{
    panic::catch_unwind,
    sync::{
        Barrier,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use holdfast::GcGuard;

#[test]
fn lets_hundreds_of_consumers_in_at_once() {
    let (guard, all_inside, passed) = (GcGuard::new(), Barrier::new(200), AtomicUsize::new(0));
    thread::scope(|scope| {
        for _ in 0..200 {
            scope.spawn(|| {
                guard.acquire_as_consumer(|| all_inside.wait());
                passed.fetch_add(1, SeqCst);
            });
        }
    });
    assert_eq!(guard.acquire_as_gc(|| passed.load(SeqCst)), 200);
}

#[test]
fn a_marker_waits_for_a_consumer_that_is_inside() {
    let (guard, entered, finished) = (GcGuard::new(), Barrier::new(2), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            guard.acquire_as_consumer(|| {
                entered.wait();
                (0..1000).for_each(|_| thread::yield_now());
                finished.store(true, SeqCst);
            })
        });
        entered.wait();
        assert!(guard.acquire_as_gc(|| finished.load(SeqCst)));
    });
}

#[test]
fn a_marker_ignores_the_consumers_of_other_guards() {
    let (busy, other) = (GcGuard::new(), GcGuard::new());
    assert_eq!(busy.acquire_as_consumer(|| other.acquire_as_gc(|| 7)), 7);
}

#[test]
fn markers_take_turns() {
    let (guard, count) = (GcGuard::new(), AtomicUsize::new(0));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..20_000 {
                    // Two steps, so that overlapping markers would lose a count.
                    guard.acquire_as_gc(|| count.store(count.load(SeqCst) + 1, SeqCst));
                }
            });
        }
    });
    assert_eq!(count.into_inner(), 80_000);
}

#[test]
fn a_panic_releases_the_guard() {
    let guard = GcGuard::new();
    assert!(catch_unwind(|| guard.acquire_as_consumer(|| panic!("consumer"))).is_err());
    assert!(catch_unwind(|| guard.acquire_as_gc(|| panic!("marker"))).is_err());
    assert_eq!(
        (guard.acquire_as_consumer(|| 1), guard.acquire_as_gc(|| 2)),
        (1, 2)
    );
}

#[test]
fn fork_waits_for_whoever_is_inside() {
    let (guard, step) = (GcGuard::new(), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            guard.acquire_as_gc(|| {
                step.store(1, SeqCst);
                // Only gives a fork that doesn't wait the time to show it.
                thread::sleep(std::time::Duration::from_millis(100));
                step.store(2, SeqCst);
            });
        });
        while step.load(SeqCst) == 0 {
            thread::yield_now();
        }
        // SAFETY: the child touches only atomics and then exits.
        let status = unsafe {
            let (child, mut status) = (libc::fork(), -1);
            if child == 0 {
                let whole = step.load(SeqCst) == 2 && guard.acquire_as_consumer(|| true);
                libc::_exit(i32::from(!whole));
            }
            libc::waitpid(child, &mut status, 0);
            status
        };
        assert_eq!(status, 0);
    });
}

#[test]
fn fork_lets_in_a_thread_for_which_one_inside_is_waiting() {
    let (guard, lock, both_there) = (GcGuard::new(), std::sync::Mutex::new(()), Barrier::new(3));
    thread::scope(|scope| {
        scope.spawn(|| {
            guard.acquire_as_consumer(|| {
                both_there.wait();
                drop(lock.lock());
            });
        });
        scope.spawn(|| {
            let _held = lock.lock();
            both_there.wait();
            for _ in 0..20 {
                (0..200).for_each(|_| thread::yield_now());
                guard.acquire_as_consumer(|| ());
            }
        });
        both_there.wait();
        // SAFETY: the child only exits.
        let status = unsafe {
            let (child, mut status) = (libc::fork(), -1);
            if child == 0 {
                libc::_exit(0);
            }
            libc::waitpid(child, &mut status, 0);
            status
        };
        assert_eq!(status, 0);
    });
}
