//! Guards and containers that are used from inside each other: every call ends, or panics at once.

mod cc_support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use cc_support::{Census, Collector, Node, ends, nominate, size, wait_until, while_collecting};
use holdfast::containers::{Cache, Map, Queue};
use holdfast::{Cc, GcGuard, collect_cycles};

/// Runs `body` while another thread calls `other` without a break, and gives it the count of calls.
fn beside(other: impl Fn() + Sync, body: impl FnOnce(&AtomicUsize)) {
    let (stop, calls) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                calls.fetch_add(1, SeqCst);
                other();
            }
        });
        let outcome = catch_unwind(AssertUnwindSafe(|| body(&calls)));
        stop.store(true, SeqCst);
        outcome.unwrap();
    });
}

/// Makes it likelier that another thread gets in between. No outcome depends on it.
fn dawdle() {
    thread::sleep(Duration::from_micros(200));
}

fn map_of_one(census: &Census) -> Cc<Map<u8, Cc<Node>>> {
    let map = Cc::new(Map::new());
    map.insert(0, census.node());
    map
}

#[test]
fn a_collection_waits_for_nobody_who_is_inside_a_container() {
    let _collector = Collector::manual();
    ends(|| {
        let census = Census::default();
        let (map, queue) = (map_of_one(&census), Cc::new(Queue::unbounded()));
        assert!(queue.push(census.node()).is_ok());
        let collect = || {
            drop((map.clone(), queue.clone(), census.ring(2)));
            thread::spawn(collect_cycles).join().unwrap();
            assert_eq!(census.alive(), 2);
        };
        map.for_each(|_, _| collect());
        queue.for_each(|_| collect());
    });
}

/// One reader wants a lock, whose holder wants to read too.
fn read_under_a_lock_that_a_reader_wants(map: &Cc<Map<u8, Cc<Node>>>) {
    let node = map.get(&0).unwrap();
    let visit = || map.for_each(|_, node| drop(node.edges.lock()));
    beside(visit, |_| {
        for _ in 0..size(100, 200) {
            let _held = node.edges.lock();
            nominate(map);
            dawdle();
            assert!(map.get(&0).is_some());
        }
    });
}

#[test]
fn readers_do_not_wait_for_each_other_beside_the_collector() {
    let _collector = Collector::manual();
    ends(|| {
        let map = map_of_one(&Census::default());
        while_collecting(|| read_under_a_lock_that_a_reader_wants(&map));
    });
}

#[test]
fn readers_do_not_wait_for_each_other_beside_a_writer() {
    let _collector = Collector::manual();
    ends(|| {
        let map = map_of_one(&Census::default());
        beside(
            || drop(map.remove(&1)),
            |_| read_under_a_lock_that_a_reader_wants(&map),
        );
    });
}

#[test]
fn a_reader_may_read_again_beside_the_collector_or_a_writer() {
    let _collector = Collector::manual();
    ends(|| {
        let map = map_of_one(&Census::default());
        let read_twice = || {
            for _ in 0..size(100, 200) {
                map.for_each(|key, _| {
                    nominate(&map);
                    dawdle();
                    assert!(map.get(key).is_some());
                });
            }
        };
        while_collecting(read_twice);
        beside(|| drop(map.remove(&1)), |_| read_twice());
    });
}

#[test]
fn consumers_may_enter_two_guards_in_either_order_beside_markers() {
    ends(|| {
        let (guards, all_there) = ([GcGuard::new(), GcGuard::new()], Barrier::new(4));
        thread::scope(|scope| {
            for (outer, inner) in [(&guards[0], &guards[1]), (&guards[1], &guards[0])] {
                let (all_there, left) = (&all_there, Arc::new(AtomicBool::new(false)));
                let has_left = Arc::clone(&left);
                scope.spawn(move || {
                    outer.acquire_as_consumer(|| {
                        all_there.wait();
                        dawdle();
                        (0..1_000).for_each(|_| inner.acquire_as_consumer(|| ()));
                        left.store(true, SeqCst);
                    });
                });
                scope.spawn(move || {
                    all_there.wait();
                    assert!(outer.acquire_as_gc(|| has_left.load(SeqCst)));
                });
            }
        });
    });
}

#[test]
fn slow_consumers_that_overlap_neither_starve_a_marker_nor_meet_it() {
    ends(|| {
        let (guard, inside) = (GcGuard::new(), AtomicUsize::new(0));
        let entries = AtomicUsize::new(0);
        // Each stays until the other is back, or for long after a marker first lets that one in.
        let consume = || {
            guard.acquire_as_consumer(|| {
                inside.fetch_add(1, SeqCst);
                let (ours, began) = (entries.fetch_add(1, SeqCst) + 1, Instant::now());
                while entries.load(SeqCst) == ours && began.elapsed() < Duration::from_millis(40) {
                    thread::sleep(Duration::from_millis(1));
                }
                inside.fetch_sub(1, SeqCst);
            });
        };
        beside(consume, |_| {
            beside(consume, |calls| {
                for round in 1..=3 {
                    wait_until(|| calls.load(SeqCst) > round);
                    assert_eq!(guard.acquire_as_gc(|| inside.load(SeqCst)), 0);
                }
            });
        });
    });
}

#[track_caller]
fn refuses<R>(call: impl FnOnce() -> R) {
    let panic = catch_unwind(AssertUnwindSafe(call)).err().expect("a panic");
    let message = panic.downcast_ref::<&str>().expect("a message");
    assert!(message.contains("would wait for itself"), "{message}");
}

#[test]
fn a_call_that_would_wait_for_its_own_thread_panics_and_harms_nothing() {
    ends(|| {
        let (guard, other) = (GcGuard::new(), GcGuard::new());
        let mark = || other.acquire_as_consumer(|| guard.acquire_as_gc(|| ()));
        refuses(|| guard.acquire_as_consumer(mark));
        refuses(|| guard.acquire_as_gc(mark));
        refuses(|| guard.acquire_as_gc(|| guard.acquire_as_consumer(|| ())));
        mark();

        let (map, queue) = (Map::new(), Queue::unbounded());
        assert!(map.insert(1, 1).is_none() && queue.push(1).is_ok());
        refuses(|| map.for_each(|key, _| _ = map.remove(key)));
        refuses(|| queue.for_each(|_| _ = queue.len()));
        assert_eq!((map.remove(&1), queue.try_pop()), (Some(1), Ok(1)));
    });
}

#[test]
fn a_key_that_writes_to_its_own_cache_panics() {
    #[derive(Clone)]
    struct Key(Arc<Cache<Key, ()>>);

    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }

    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            !self.0.is_empty()
        }
    }

    impl Eq for Key {}

    ends(|| {
        let key = Key(Arc::new(Cache::new(2, None)));
        key.0.insert(key.clone(), ());
        refuses(|| key.0.insert(key.clone(), ()));
        assert_eq!(key.0.len(), 1);
        key.0.clear();
    });
}

fn on_threads(count: usize, body: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        for index in 0..count {
            let (builder, body) = (thread::Builder::new().stack_size(256 << 10), &body);
            builder.spawn_scoped(scope, move || body(index)).unwrap();
        }
    });
}

#[test]
fn any_number_of_threads_may_be_inside_and_enter_more_guards() {
    ends(|| {
        let threads = size(1_100, 1_100);
        let (guard, all_inside, map) = (GcGuard::new(), Barrier::new(threads), Map::new());
        on_threads(threads, |index| {
            guard.acquire_as_consumer(|| {
                all_inside.wait();
                // Enough for the first table to split.
                (0..2).for_each(|key| _ = map.insert((index, key), ()));
            });
        });
        assert_eq!(guard.acquire_as_gc(|| map.len()), 2 * threads);
    });
}
