//! Garbage stays bounded in bytes, wherever an object keeps them.

mod cc_support;

use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::path::PathBuf;
use std::time::Duration;

use cc_support::{Census, Collector, Life, nominate, size, wait_until};
use holdfast::containers::{Cache, Map, PriorityQueue, Queue};
use holdfast::sync::{Monitor, Mutex, RwLock};
use holdfast::{Cc, CollectorMode, DynTrace, ExternalMemory, Trace, collect_cycles, stats};

const LOAD: usize = 128 << 10;

#[derive(Trace)]
struct Carrier<T> {
    me: Mutex<Option<Cc<Self>>>,
    load: T,
    #[trace(skip)]
    _life: Life,
}

fn carrier<T: Trace + Send + Sync>(census: &Census, load: T) -> Cc<Carrier<T>> {
    let (me, _life) = (Mutex::default(), census.life());
    Cc::new(Carrier { me, load, _life })
}

/// Makes dead cycles that own `LOAD` bytes each, once `make` and `fill` have run. With no collector's
/// thread, the program runs as far ahead as it is allowed to, and does so the same way each time.
#[track_caller]
fn stays_bounded_when_filled<T: Trace + Send + Sync>(make: impl Fn() -> T, fill: impl Fn(&T)) {
    let (_collector, census) = (
        Collector::with(CollectorMode::Cooperative, 4096),
        Census::default(),
    );
    for _ in 0..600 {
        let cycle = carrier(&census, make());
        *cycle.me.lock() = Some(cycle.clone());
        nominate(&cycle);
        fill(&cycle.load);
        assert!(census.alive() * LOAD < 48 << 20);
    }
}

#[track_caller]
fn stays_bounded<T: Trace + Send + Sync>(make: impl Fn() -> T) {
    stays_bounded_when_filled(make, |_| ());
}

fn text() -> String {
    String::with_capacity(LOAD)
}

#[test]
fn a_few_large_cycles_wake_the_collectors_thread() {
    let (_collector, census) = (Collector::default(), Census::default());
    for _ in 0..100 {
        let cycle = carrier(&census, text());
        *cycle.me.lock() = Some(cycle.clone());
    }
    wait_until(|| census.alive() < 20);
}

#[test]
fn in_strings_and_collections() {
    stays_bounded(text);
    stays_bounded(|| PathBuf::from(text()));
    stays_bounded(|| Vec::<u64>::with_capacity(LOAD / 8));
    stays_bounded(|| HashMap::<u64, u64>::with_capacity(LOAD / 20));
    stays_bounded(|| vec![0_u8; LOAD].into_boxed_slice());
    stays_bounded(|| Vec::from_iter((0..64).map(|_| String::with_capacity(LOAD / 64))));
}

#[test]
fn in_their_items_at_any_level() {
    #[derive(Trace)]
    enum Body {
        Parts { parts: Vec<Body> },
        Text(u8, Box<Option<String>>),
    }

    stays_bounded(|| (VecDeque::from([text()]), 1));
    stays_bounded(|| [LinkedList::from([text()])]);
    stays_bounded(|| Ok::<_, ()>(BinaryHeap::from([text()])));
    stays_bounded(|| HashSet::from([text()]));
    stays_bounded(|| HashMap::from([(1, BTreeMap::from([(text(), ())]))]));
    stays_bounded(|| Body::Parts {
        parts: vec![Body::Text(1, Box::new(Some(text())))],
    });
}

#[test]
fn behind_other_pointers() {
    stays_bounded(|| Cc::new(text()));
    stays_bounded(|| Cc::<[u8]>::from(vec![0; LOAD]));
    stays_bounded(|| Cc::<[String]>::from([text()]));
}

#[test]
fn in_a_trait_object() {
    trait Body: DynTrace {}
    impl Body for String {}
    holdfast::trace_dyn!(dyn Body);

    stays_bounded(|| Box::new(text()) as Box<dyn Body>);
}

#[test]
fn when_declared() {
    stays_bounded(|| ExternalMemory::new(LOAD));
    stays_bounded_when_filled(ExternalMemory::default, |it| it.set(LOAD));
}

#[test]
fn in_locks() {
    stays_bounded(|| Mutex::new(text()));
    stays_bounded(|| Some(RwLock::new(Monitor::new(text()))));
}

#[test]
fn when_written_later() {
    stays_bounded_when_filled(Mutex::<String>::default, |it| it.lock().reserve(LOAD));
    stays_bounded_when_filled(RwLock::<Vec<String>>::default, |it| it.write().push(text()));
    stays_bounded_when_filled(Monitor::<Option<String>>::default, |it| {
        *it.lock() = Some(text())
    });
    stays_bounded_when_filled(Mutex::<Vec<Mutex<String>>>::default, |it| {
        it.lock().push(Mutex::default());
        it.lock()[0].lock().reserve(LOAD);
    });
}

#[test]
fn in_containers() {
    fn written<T: Trace + Send + Sync>(make: fn() -> T, fill: fn(&T)) {
        stays_bounded_when_filled(make, fill);
        stays_bounded(|| Some(make()).inspect(fill));
    }
    fn line() -> String {
        String::with_capacity(LOAD / 300)
    }

    written(Queue::unbounded, |it| it.push(text()).unwrap());
    written(Queue::unbounded, |it| {
        (0..500).for_each(|_| it.try_push(line()).unwrap())
    });
    written(Queue::unbounded, |it| {
        (0..500).for_each(|_| it.try_push([0_u8; LOAD / 300]).unwrap())
    });
    written(PriorityQueue::new, |it| {
        (0..300).for_each(|_| it.push(line()).unwrap())
    });
    written(PriorityQueue::new, |it| {
        it.push_with_priority(text(), 1, Duration::ZERO).unwrap()
    });
    written(Map::new, |it| _ = it.insert(text(), ()));
    written(Map::new, |it| {
        (0..300).for_each(|key| _ = it.insert(key, line()))
    });
    written(Map::new, |it| it.update(1, |value| *value = Some(text())));
    written(Map::new, |it| {
        it.insert(1, String::new());
        it.retain(|_, value| {
            *value = text();
            true
        });
    });
    written(
        || Cache::new(300, None),
        |it| (0..300).for_each(|key| it.insert(key, line())),
    );
}

#[test]
fn memory_that_last_drops_free_starts_no_collection() {
    let (_collector, census) = (
        Collector::with(CollectorMode::Cooperative, 4096),
        Census::default(),
    );
    let before = stats().collections;
    drop(census.ring(1));
    for _ in 0..1_000 {
        let object = carrier(
            &census,
            (text(), Cc::new(text()), Mutex::new(String::new())),
        );
        object.load.2.lock().reserve(LOAD);
        carrier(&census, Queue::unbounded())
            .load
            .push(text())
            .unwrap();
        drop(Cc::try_unwrap(carrier(
            &census,
            (text(), ExternalMemory::new(LOAD)),
        )));
    }
    assert_eq!(stats().collections, before);
}

#[test]
fn a_deep_chain_of_boxes_is_weighed_on_a_small_stack() {
    #[derive(Trace)]
    struct Link(Mutex<Option<Box<Link>>>);

    let (_collector, census) = (Collector::manual(), Census::default());
    let _tracked = census.node();
    let chain =
        (0..size(200_000, 200_000)).fold(None, |next, _| Some(Box::new(Link(Mutex::new(next)))));
    let (mut next, mut length) = (Cc::try_unwrap(Cc::new(chain)).ok().unwrap(), 0);
    while let Some(link) = next {
        (next, length) = (link.0.into_inner(), length + 1);
    }
    assert_eq!(length, size(200_000, 200_000));
}

#[test]
fn the_threshold_follows_the_heap_down() {
    let (_collector, census) = (
        Collector::with(CollectorMode::Cooperative, 4096),
        Census::default(),
    );
    let heap = census.chain(size(300_000, 300_000), census.node());
    for _ in 0..2 {
        nominate(&heap);
        collect_cycles();
    }
    drop(heap);
    for _ in 0..size(250_000, 250_000) {
        drop(census.ring(1));
        assert!(census.alive() < 60_000);
    }
}
