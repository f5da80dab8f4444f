//! The collector with threads, at scale, and under its controls.

mod cc_support;

use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;

use cc_support::{Census, Collector, Hooked, Node, nominate, size, wait_until, while_collecting};
use holdfast::sync::Mutex;
use holdfast::{Cc, CollectorMode, cleanup, collect_cycles, set_cascade_limit, stats};

const MODES: [CollectorMode; 2] = [CollectorMode::Background, CollectorMode::Cooperative];

fn on_small_stack(body: impl FnOnce() + Send + 'static) {
    let thread = thread::Builder::new().stack_size(64 * 1024).spawn(body);
    thread.unwrap().join().unwrap();
}

#[test]
fn a_long_list_and_a_long_ring_are_freed_on_a_small_stack() {
    let _collector = Collector::manual();
    let (census, length) = (Census::default(), size(200_000, 10_000_000));
    let list = census.chain(length, census.node());
    on_small_stack(|| drop(list));
    assert_eq!(census.alive(), 0);

    let ring = census.ring(length);
    on_small_stack(collect_cycles);
    assert_eq!(census.alive(), length);
    on_small_stack(|| {
        drop(ring);
        collect_cycles();
    });
    assert_eq!(census.alive(), 0);
}

#[test]
fn threads_that_hop_round_a_ring_keep_it() {
    let _collector = Collector::manual();
    let census = &Census::default();
    let start = census.ring(4);
    while_collecting(|| {
        thread::scope(|scope| {
            for mut here in [start.clone(), start] {
                scope.spawn(move || {
                    for _ in 0..size(200_000, 2_000_000) {
                        here = here.next();
                        assert_eq!(census.alive(), 4);
                    }
                });
            }
        });
    });
    collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn an_upgrade_that_races_the_collector_gives_nothing_or_a_whole_object() {
    let _collector = Collector::manual();
    while_collecting(|| {
        for round in 0..size(5_000, 30_000) {
            let census = Census::default();
            let weak = Cc::downgrade(&census.ring(3));
            for _ in 0..20 {
                (0..round % 400).for_each(|_| std::hint::spin_loop());
                let Some(node) = weak.upgrade() else { break };
                assert!(Cc::ptr_eq(&node.next().next().next(), &node));
                assert_eq!(census.alive(), 3);
            }
        }
    });
}

#[test]
fn collect_cycles_finds_the_candidates_of_idle_and_finished_threads() {
    let _collector = Collector::manual();
    let (census, barrier) = (Census::default(), Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(|| drop(census.ring(2))).join().unwrap();
        scope.spawn(|| {
            drop(census.ring(3));
            barrier.wait();
            barrier.wait();
        });
        barrier.wait();
        collect_cycles();
        let alive = census.alive();
        barrier.wait();
        assert_eq!(alive, 0);
    });
}

#[test]
fn pointers_in_thread_locals_are_freed_at_thread_exit() {
    thread_local!(static KEPT: RefCell<Vec<Cc<Node>>> = const { RefCell::new(Vec::new()) });

    let collector = Collector::manual();
    let census = Census::default();
    // Thread-locals are destroyed in the order of their first use, or its reverse. Try both.
    for ours_first in [false, true] {
        let census = census.clone();
        let thread = thread::spawn(move || {
            if ours_first {
                KEPT.with(|_| ());
            }
            let pointers = vec![census.ring(2), census.chain(50, census.ring(1))];
            collect_cycles();
            KEPT.set(pointers);
        });
        thread.join().unwrap();
    }
    collect_cycles();
    assert_eq!((census.alive(), collector.live()), (0, 0));
}

#[test]
fn collect_cycles_keeps_its_promise_while_others_make_garbage_and_collect() {
    let _collector = Collector::eager();
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..size(300, 3_000) {
                    let census = Census::default();
                    drop((
                        census.ring(3),
                        Hooked::ring(2, |_| Hooked::new(&census, |_| (), || ())),
                    ));
                    collect_cycles();
                    assert_eq!(census.alive(), 0);
                }
            });
        }
    });
}

#[test]
fn garbage_stays_bounded_with_no_call_to_collect() {
    let in_the_open: fn(&Census) = |census| drop(census.ring(1));
    let under_a_lock: fn(&Census) = |census| *Mutex::new(()).lock() = drop(census.ring(1));
    for mode in MODES {
        for (threads, make_garbage) in [(1, in_the_open), (6, in_the_open), (1, under_a_lock)] {
            let _collector = Collector::with(mode, 4096);
            let census = Census::default();
            thread::scope(|scope| {
                for _ in 0..threads {
                    scope.spawn(|| {
                        for _ in 0..size(400_000, 2_000_000) / threads {
                            make_garbage(&census);
                            assert!(census.alive() < 200_000, "{mode:?}, {threads} threads");
                        }
                    });
                }
            });
        }
    }
}

#[test]
fn collections_grow_rarer_as_the_live_heap_grows() {
    let _collector = Collector::with(CollectorMode::Cooperative, 4096);
    let (census, before) = (Census::default(), stats().collections);
    let mut list = census.node();
    for _ in 0..size(400_000, 4_000_000) {
        list = census.chain(1, list);
        nominate(&list);
    }
    assert!(stats().collections - before < 12);
}

#[test]
fn the_threshold_decides_when_the_thread_collects() {
    let _collector = Collector::with(CollectorMode::Background, 1000);
    let (census, before) = (Census::default(), stats().collections);
    assert_eq!(
        (holdfast::growth_threshold(), holdfast::collector_mode()),
        (1000, MODES[0])
    );
    (0..800).for_each(|_| drop(census.ring(1)));
    assert_eq!((census.alive(), stats().collections), (800, before));
    (0..500).for_each(|_| drop(census.ring(1)));
    wait_until(|| census.alive() <= 500);
}

#[test]
fn a_request_from_inside_a_lock_is_met_later() {
    for mode in MODES {
        let _collector = Collector::with(mode, usize::MAX);
        let (census, lock) = (Census::default(), Mutex::new(()));
        drop(census.ring(2));
        let held = lock.lock();
        collect_cycles();
        assert!(mode == CollectorMode::Background || census.alive() == 2);
        drop(held);
        wait_until(|| census.alive() == 0);
    }
}

#[test]
fn the_cascade_limit_bounds_one_drop_and_the_rest_goes_later() {
    let _collector = Collector::manual();
    let (census, others) = (Census::default(), Census::default());
    let mut lists: Vec<_> = (0..3).map(|_| census.chain(99, census.node())).collect();
    set_cascade_limit(10);
    assert_eq!(holdfast::cascade_limit(), 10);

    lists.pop();
    assert_eq!(census.alive(), 290);
    let _untracked = Cc::new(1);
    assert_eq!(census.alive(), 290);
    let _tracked = others.node();
    assert_eq!(census.alive(), 280);
    assert_eq!((cleanup(), census.alive()), (80, 200));

    lists.pop();
    assert!(holdfast::collect_step(5));
    assert_eq!(census.alive(), 185);
    collect_cycles();
    assert_eq!(census.alive(), 100);

    set_cascade_limit(0);
    let weak = Cc::downgrade(&lists.pop().unwrap());
    assert!(weak.upgrade().is_none());
    assert_eq!(census.alive(), 100);
    let _tracked = others.node();
    assert_eq!((census.alive(), cleanup()), (99, 99));
}

#[test]
fn shutdown_frees_all_garbage_and_reports_the_rest() {
    let _collector = Collector::default();
    let (census, before) = (Census::default(), stats());
    let kept = census.ring(3);
    set_cascade_limit(1);
    drop((census.ring(5), census.chain(9, census.ring(2))));
    let after = holdfast::shutdown();
    assert_eq!(
        (after.live_objects - before.live_objects, census.alive()),
        (3, 3)
    );
    assert_eq!(after.collected_objects - before.collected_objects, 7);
    assert!(after.collections > before.collections && after.time_spent > before.time_spent);
    assert_eq!(Cc::strong_count(&kept), 2);
}

#[test]
fn a_finalizer_on_the_collectors_thread_may_end_that_thread() {
    let _collector = Collector::eager();
    let (census, done) = (Census::default(), Arc::new(AtomicBool::new(false)));
    let flag = Arc::clone(&done);
    let stop = move |_: &Hooked| {
        holdfast::set_collector_mode(CollectorMode::Cooperative);
        flag.store(true, SeqCst);
    };
    drop(Hooked::ring(1, |_| {
        Hooked::new(&census, stop.clone(), || ())
    }));
    wait_until(|| {
        drop(census.ring(1));
        done.load(SeqCst)
    });
    collect_cycles();
    assert_eq!(census.alive(), 0);
}
