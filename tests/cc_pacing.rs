//! Garbage stays bounded with no call to collect, whatever its shape and wherever it is made.

mod cc_support;

use std::sync::Arc;

use cc_support::{Census, Collector, Hooked, Node, size, wait_until};
use holdfast::sync::Mutex;
use holdfast::{Cc, CollectorMode, Finalize, GcGuard, Trace, set_cascade_limit};

/// Calls `make`, which leaves `objects` dead, until a slow climb would show. With no collector's
/// thread, the program runs as far ahead as it is allowed to, and does so the same way each time.
#[track_caller]
fn stays_below(bound: usize, objects: usize, mut make: impl FnMut(&Census)) {
    let collector = Collector::with(CollectorMode::Cooperative, 4096);
    let census = Census::default();
    let mut most = 0;
    for _ in 0..size(500_000, 2_000_000) / objects {
        make(&census);
        most = most.max(collector.live());
    }
    assert!(most < bound, "it held {most} objects");
}

/// A dead cycle of one, which holds `load` where the collector can't see it.
fn bury<T: Send + Sync + 'static>(load: T) {
    #[derive(Trace)]
    struct Holder<T>(Mutex<Option<Cc<Self>>>, #[trace(skip)] T);

    let holder = Cc::new(Holder(Mutex::new(None), load));
    *holder.0.lock() = Some(holder.clone());
}

#[test]
fn when_finalizers_break_their_cycles() {
    stays_below(60_000, 1, |census| {
        Hooked::ring(1, |_| {
            Hooked::new(census, |me| me.edges.lock().clear(), || ())
        });
    });
}

#[test]
fn when_finalizers_resurrect_for_a_moment() {
    let (haven, mut collections) = (Arc::new(Mutex::new(Vec::new())), 0);
    stays_below(160_000, 1, |census| {
        let inbox = Arc::clone(&haven);
        let node = Hooked::new(census, move |me| inbox.lock().push(me.next()), || ());
        *node.edges.lock() = vec![node.clone(); 8];
        drop(node);
        if collections != holdfast::stats().collections {
            collections = holdfast::stats().collections;
            haven.lock().clear();
        }
    });
}

#[test]
fn when_most_of_it_is_freed_by_last_drops() {
    #[derive(Trace)]
    #[trace(finalize)]
    struct Handle;

    impl Finalize for Handle {
        fn finalize(&self) {}
    }

    let handles = || Vec::from_iter((0..9).map(|_| Cc::new(Handle)));
    stays_below(60_000, 10, |_| bury(handles()));
}

#[test]
fn when_most_of_it_is_left_over_by_the_cascade_limit() {
    stays_below(60_000, 100, |census| {
        set_cascade_limit(1);
        bury(census.chain(98, census.node()));
    });
}

#[test]
fn when_it_looks_alive_until_other_garbage_is_freed() {
    let dense = |census: &Census| -> Cc<Node> {
        let node = census.ring(1);
        (0..15).for_each(|_| node.link(&node));
        node
    };
    stays_below(160_000, 21, |census| {
        bury(Vec::from_iter((0..20).map(|_| dense(census))));
    });
}

#[test]
fn when_leftovers_meet_only_allocations_under_a_lock() {
    let lock = Mutex::new(());
    stays_below(60_000, 10, |census| {
        set_cascade_limit(1);
        let _held = lock.lock();
        drop(census.chain(9, census.node()));
    });
}

#[test]
fn garbage_made_only_inside_a_guard_wakes_the_thread() {
    let _collector = Collector::default();
    let (census, guard) = (Census::default(), GcGuard::new());
    guard.acquire_as_consumer(|| (0..5000).for_each(|_| drop(census.ring(1))));
    wait_until(|| census.alive() < 1000);
}

#[test]
fn when_it_is_made_only_in_updates_of_a_map() {
    let map = holdfast::containers::Map::<u8, ()>::new();
    stays_below(60_000, 1, |census| map.update(0, |_| drop(census.ring(1))));
}
