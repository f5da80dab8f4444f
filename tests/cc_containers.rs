//! Cycles that run through Holdfast's containers.

mod cc_support;
#[path = "cc_support/moves.rs"]
mod moves;

use std::thread;

use cc_support::{Census, Collector, Life, size, wait_until, while_collecting};
use holdfast::containers::Queue;
use holdfast::sync::{Mutex, RwLock};
use holdfast::{Cc, GcGuard, Trace, collect_cycles};
use moves::Holder;

struct Plain;

impl Holder for Plain {
    type Of<T: Trace + Send + Sync> = Queue<T>;

    fn new<T: Trace + Send + Sync>() -> Queue<T> {
        Queue::unbounded()
    }

    fn put<T: Trace + Send + Sync>(queue: &Queue<T>, item: T) {
        assert!(queue.push(item).is_ok());
    }

    fn take<T: Trace + Send + Sync>(queue: &Queue<T>) -> Option<T> {
        queue.try_pop().ok()
    }
}

/// A lock in a queue in a lock, reached with no push, pop or outer write.
struct Nested;

impl Holder for Nested {
    type Of<T: Trace + Send + Sync> = RwLock<Queue<Mutex<Vec<T>>>>;

    fn new<T: Trace + Send + Sync>() -> Self::Of<T> {
        let queue = Queue::unbounded();
        Plain::put(&queue, Mutex::default());
        RwLock::new(queue)
    }

    fn put<T: Trace + Send + Sync>(holder: &Self::Of<T>, item: T) {
        let mut item = Some(item);
        holder
            .read()
            .for_each(|items| items.lock().extend(item.take()));
    }

    fn take<T: Trace + Send + Sync>(holder: &Self::Of<T>) -> Option<T> {
        let mut item = None;
        holder.read().for_each(|items| item = items.lock().pop());
        item
    }
}

#[test]
fn a_pointer_moved_between_queues_keeps_its_object() {
    let _collector = Collector::manual();
    moves::survives_a_move_at_every_step::<Plain>();
    moves::survives_moves_by_threads::<Plain>();
}

#[test]
fn a_pointer_moved_inside_items_keeps_its_object() {
    let _collector = Collector::manual();
    moves::survives_a_move_at_every_step::<Nested>();
    moves::survives_moves_by_threads::<Nested>();
}

#[derive(Trace)]
struct Actor {
    mailbox: Queue<Cc<Actor>>,
    #[trace(skip)]
    _life: Life,
}

/// An actor with `letters` pointers to itself in its mailbox.
fn actor(census: &Census, letters: usize) -> Cc<Actor> {
    let actor = Cc::new(Actor {
        mailbox: Queue::unbounded(),
        _life: census.life(),
    });
    (0..letters).for_each(|_| Plain::put(&actor.mailbox, actor.clone()));
    actor
}

#[test]
fn a_queue_is_tracked_only_if_its_items_are() {
    assert!(Actor::is_type_tracked() && !Queue::<Cc<str>>::is_type_tracked());
}

#[test]
fn a_cycle_through_a_queue_of_any_length_is_collected() {
    let _collector = Collector::manual();
    let census = Census::default();
    for letters in [1, 2, 100, 10_000] {
        let actor = actor(&census, letters + 1);
        drop(actor.mailbox.pop());
        collect_cycles();
        assert_eq!((census.alive(), actor.mailbox.len()), (1, letters));
        actor.mailbox.close();
        drop(actor);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn cycles_are_collected_while_threads_push_and_pop() {
    let _collector = Collector::eager();
    let (hubs, guests) = (Census::default(), Census::default());
    let (hub, count) = (actor(&hubs, 0), size(10_000, 100_000));
    hub.mailbox.set_max(64);
    while_collecting(|| {
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    for _ in 0..count {
                        let guest = actor(&guests, 1);
                        Plain::put(&guest.mailbox, hub.clone());
                        Plain::put(&hub.mailbox, guest);
                    }
                });
                scope.spawn(|| {
                    for _ in 0..count {
                        let guest = hub.mailbox.pop().unwrap();
                        assert_eq!((guest.mailbox.len(), hubs.alive()), (2, 1));
                    }
                });
            }
        });
        wait_until(|| guests.alive() == 0);
    });
    assert_eq!(Cc::strong_count(&hub), 1);
}

#[test]
fn nobody_helps_inside_a_guard() {
    let _collector = Collector::with(holdfast::CollectorMode::Cooperative, 1);
    let (census, guard) = (Census::default(), GcGuard::new());
    let make_garbage = || {
        let before = census.alive();
        (0..20_000).for_each(|_| drop(census.ring(1)));
        collect_cycles();
        assert_eq!(census.alive(), before + 20_000);
    };
    guard.acquire_as_consumer(make_garbage);
    guard.acquire_as_gc(make_garbage);
    drop(census.node());
    assert_eq!(census.alive(), 0, "it pays at the next allocation");
}
