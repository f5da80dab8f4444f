//! Several threads on one heap, and forks beside them.

use std::{
    sync::{
        Barrier,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
};

use super::*;

const THREADS: usize = 4;

#[test]
fn no_count_is_lost() {
    let object = retained(Fixture::new().leaf(0));
    // How often a thread has found that another got in between its steps.
    let overlaps = AtomicUsize::new(0);
    let count_up = |object: Object| {
        let mut kept = 0;
        let mut last = object.count();
        while overlaps.load(Relaxed) < 200 {
            release(retained(retained(object)));
            kept += 1;
            if std::mem::replace(&mut last, object.count()) + 1 != last {
                overlaps.fetch_add(1, Relaxed);
            }
        }
        kept
    };
    let kept: usize = thread::scope(|scope| {
        let threads = [object; THREADS].map(|object| scope.spawn(move || count_up(object)));
        threads.map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(object.count(), 1 + kept);
}

#[test]
fn shared_objects_are_destroyed_once() {
    const OBJECTS: usize = 5_000;
    for limit in [1, usize::MAX] {
        let it = Fixture::new();
        it.heap.set_limit(limit);
        let start = Barrier::new(THREADS);
        let objects: Vec<_> = (0..OBJECTS).map(|name| it.leaf(name)).collect();
        let share = |_| objects.iter().copied().map(retained).collect();
        let shares: Vec<Vec<_>> = (0..THREADS).map(share).collect();
        thread::scope(|scope| {
            for share in shares {
                scope.spawn(|| {
                    start.wait();
                    for object in share {
                        (0..20).for_each(|_| release(retained(object)));
                        release(retained(it.words(&[object.address()])));
                    }
                });
            }
        });
        if limit == 1 {
            it.cleanup();
        }
        assert_eq!(it.destroyed(), (0..OBJECTS).collect::<Vec<_>>());
        assert_eq!(it.allocated(), 0);
    }
}

/// Runs `meanwhile` while another thread is in the destructor of object 8, which has released 9.
fn beside_a_cascade(it: &Fixture, meanwhile: impl FnOnce()) {
    let (entered, has_entered) = mpsc::channel();
    let (leave, may_leave) = mpsc::channel::<()>();
    let child = retained(it.leaf(9));
    let parent = it.object(8, move |_| {
        release(child);
        entered.send(()).unwrap();
        _ = may_leave.recv();
    });
    let other = thread::spawn(move || deallocate(parent));
    has_entered.recv().unwrap();
    meanwhile();
    drop(leave);
    other.join().unwrap();
}

#[test]
fn each_thread_runs_its_own_cascade() {
    let it = Fixture::new();
    beside_a_cascade(&it, || {
        release(it.chain(2));
        assert_eq!(it.destroyed(), [0, 1, 8]);
    });
    assert_eq!(it.destroyed(), [9]);
}

fn holds_in_a_child(check: impl FnOnce() -> bool) -> bool {
    // SAFETY: the child uses only the heap and `malloc`, and never returns to the harness.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::alarm(30);
            libc::_exit((!check()).into());
        }
        libc::waitpid(child, &mut status, 0);
        status == 0
    }
}

#[test]
fn a_child_cleans_up_after_a_cascade_that_it_lost() {
    let it = Fixture::new();
    beside_a_cascade(&it, || {
        assert!(holds_in_a_child(|| {
            it.cleanup();
            (it.destroyed(), it.allocated()) == (vec![8, 9], 0)
        }));
    });
}

#[test]
fn a_child_inherits_no_lock() {
    let (it, stop) = (Fixture::new(), AtomicBool::new(false));
    it.heap.set_limit(1);
    let churn = || release(retained(it.words(&[retained(it.words(&[])).address()])));
    let all_held = thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !stop.load(Relaxed) {
                    churn();
                }
            });
        }
        let all_held = (0..40).all(|_| {
            holds_in_a_child(|| {
                churn();
                it.shutdown();
                it.allocated() == 0
            })
        });
        stop.store(true, Relaxed);
        all_held
    });
    assert!(all_held);
}
