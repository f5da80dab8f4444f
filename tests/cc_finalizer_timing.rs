//! When finalizers run: never under a lock that they could need, and never without end.

mod cc_support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use cc_support::{Census, Collector, Hooked, ends, fail, resurrect, size};
use holdfast::containers::{Map, Queue};
use holdfast::sync::{Monitor, Mutex, RwLock};
use holdfast::{Cc, Finalize, Trace, collect_cycles, collect_step};

fn finalizing(census: &Census, hook: impl Fn() + Send + Sync + 'static) -> Cc<Hooked> {
    Hooked::new(census, move |_| hook(), || ())
}

#[test]
fn a_finalizer_runs_once_the_last_lock_is_released() {
    static OPEN: Mutex<Vec<Cc<Hooked>>> = Mutex::new(Vec::new());
    static ORDER: RwLock<Vec<usize>> = RwLock::new(Vec::new());

    let _collector = Collector::manual();
    ends(|| {
        let census = Census::default();
        let file = |id| finalizing(&census, move || ORDER.write().push(id + OPEN.lock().len()));
        OPEN.lock().extend([0, 1].map(file));
        OPEN.lock().clear();
        assert_eq!((census.alive(), &*ORDER.read()), (0, &vec![0, 1]));

        let (writing, weak) = (ORDER.write(), Cc::downgrade(&file(2)));
        drop(OPEN.lock());
        assert_eq!((census.alive(), weak.strong_count()), (1, 0));
        drop(writing);
        assert_eq!((census.alive(), &*ORDER.read()), (0, &vec![0, 1, 2]));
    });
}

#[test]
fn so_does_one_that_another_finalizer_sets_off_under_a_lock() {
    static OPEN: Mutex<Vec<Cc<Hooked>>> = Mutex::new(Vec::new());

    let _collector = Collector::manual();
    ends(|| {
        let census = Census::default();
        for in_a_cycle in [false, true] {
            OPEN.lock().push(finalizing(&census, || drop(OPEN.lock())));
            let counter = census.clone();
            let closer = finalizing(&census, move || {
                OPEN.lock().clear();
                assert_eq!(counter.alive(), 1);
            });
            closer
                .edges
                .lock()
                .extend(in_a_cycle.then(|| closer.clone()));
            let panics = holdfast::stats().panics;
            drop(closer);
            collect_cycles();
            assert_eq!((census.alive(), holdfast::stats().panics), (0, panics));
        }
    });
}

#[test]
fn an_object_with_no_finalizer_is_still_dropped_under_the_lock() {
    let _collector = Collector::manual();
    let (census, lock) = (Census::default(), Mutex::new(()));
    let _held = lock.lock();
    drop(census.chain(3, census.node()));
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_finalizer_may_change_the_container_in_which_its_last_drop_happened() {
    let _collector = Collector::manual();
    ends(|| {
        let census = Census::default();
        let (map, queue) = (Arc::new(Map::new()), Arc::new(Queue::unbounded()));
        assert!(map.insert(1, ()).is_none() && queue.push(()).is_ok());
        let (same_map, same_queue) = (map.clone(), queue.clone());
        let mut last = Some(finalizing(&census, move || _ = same_map.remove(&1)));
        map.for_each(|_, _| last = None);
        let mut last = Some(finalizing(&census, move || same_queue.clear()));
        queue.for_each(|_| last = None);
        assert_eq!((map.len(), queue.len(), census.alive()), (0, 0, 0));
    });
}

#[test]
fn locks_and_guards_may_end_in_either_order() {
    let _collector = Collector::manual();
    let (census, lock, map) = (Census::default(), Mutex::new(()), Map::new());
    map.insert(1, ());

    let mut held = Some((finalizing(&census, || ()), lock.lock()));
    held.as_mut().unwrap().0 = finalizing(&census, || ());
    map.for_each(|_, _| {
        held = None;
        assert_eq!(census.alive(), 2);
    });
    assert_eq!(census.alive(), 0);

    let mut held = None;
    map.for_each(|_, _| {
        drop(finalizing(&census, || ()));
        held = Some(lock.lock());
    });
    assert_eq!(census.alive(), 1);
    drop(held);
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_wait_on_a_monitor_releases_it_for_finalizers() {
    let _collector = Collector::manual();
    ends(|| {
        let (census, closed) = (Census::default(), Arc::new(Monitor::new(false)));
        let (monitor, held) = (closed.clone(), closed.lock());
        drop(finalizing(&census, move || *monitor.lock() = true));
        assert!(*held.wait_until(|closed| *closed));
    });
}

#[test]
fn a_read_guard_postpones_nothing() {
    let _collector = Collector::manual();
    let (census, config, lock) = (Census::default(), RwLock::new(()), Mutex::new(()));
    let _reading = config.read();
    drop(finalizing(&census, || ()));
    assert_eq!(census.alive(), 0);

    let held = lock.lock();
    drop(finalizing(&census, || ()));
    drop(held);
    assert_eq!(census.alive(), 0);
}

#[test]
fn no_other_thread_takes_a_postponed_finalizer() {
    let _collector = Collector::default();
    let (census, lock, us) = (Census::default(), Mutex::new(()), thread::current().id());
    let held = lock.lock();
    drop(finalizing(&census, move || {
        assert_eq!(thread::current().id(), us)
    }));
    thread::spawn(|| (collect_cycles(), collect_step(1)))
        .join()
        .unwrap();
    assert_eq!(census.alive(), 1);
    drop(held);
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_release_runs_them_all_and_then_passes_on_the_first_panic() {
    let _collector = Collector::manual();
    let (census, before) = (Census::default(), holdfast::stats().panics);
    let open = Mutex::new(Vec::from([(); 3].map(|()| finalizing(&census, fail))));
    assert!(catch_unwind(AssertUnwindSafe(|| open.lock().clear())).is_err());
    assert_eq!((census.alive(), holdfast::stats().panics - before), (0, 2));

    let unwind = || {
        let _held = open.lock();
        drop(finalizing(&census, fail));
        fail();
    };
    assert!(catch_unwind(AssertUnwindSafe(unwind)).is_err());
    assert_eq!(census.alive(), 0);
}

/// A dead cycle whose finalizer leaves more of its kind, for as long as the flag is set.
#[derive(Trace)]
#[trace(finalize)]
struct Hydra(
    Mutex<Option<Cc<Hydra>>>,
    #[trace(skip)] Arc<AtomicBool>,
    usize,
);

impl Hydra {
    fn leave(regrows: &Arc<AtomicBool>, heads: usize) {
        let hydra = Cc::new(Self(Mutex::default(), regrows.clone(), heads));
        *hydra.0.lock() = Some(hydra.clone());
    }
}

impl Finalize for Hydra {
    fn finalize(&self) {
        if self.1.load(SeqCst) {
            (0..self.2).for_each(|_| Self::leave(&self.1, self.2));
        }
    }
}

#[test]
fn collecting_ends_though_finalizers_keep_making_garbage() {
    #[derive(Trace)]
    #[expect(dead_code, reason = "the box is only dropped")]
    struct Layer(
        Mutex<Option<Cc<Layer>>>,
        #[trace(skip)] Box<dyn Send + Sync>,
    );

    let _collector = Collector::manual();
    let collections: [fn(); 2] = [collect_cycles, || while collect_step(7) {}];
    for (collect, heads) in collections.into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
        ends(move || {
            let (census, regrows) = (Census::default(), Arc::new(AtomicBool::new(true)));
            Hydra::leave(&regrows, heads);
            // Each layer hides the next, so that it takes a collection of its own.
            let mut inner: Box<dyn Send + Sync> = Box::new(census.ring(2));
            for _ in 0..5 {
                let layer = Cc::new(Layer(Mutex::default(), inner));
                *layer.0.lock() = Some(layer.clone());
                inner = Box::new(layer);
            }
            drop(inner);
            collect();
            assert_eq!(census.alive(), 0);
            regrows.store(false, SeqCst);
            collect();
            assert_eq!(Arc::strong_count(&regrows), 1);
        });
    }
}

#[test]
fn helping_ends_though_finalizers_keep_asking_for_collections() {
    static REGROWS: AtomicBool = AtomicBool::new(true);

    fn leave(census: &Census) {
        let again = census.clone();
        let node = finalizing(census, move || {
            if REGROWS.load(SeqCst) {
                leave(&again);
                collect_cycles();
            }
        });
        node.edges.lock().push(node.clone());
    }

    let _collector = Collector::manual();
    ends(|| {
        let (census, lock, before) = (Census::default(), Mutex::new(()), holdfast::stats());
        leave(&census);
        let held = lock.lock();
        collect_cycles();
        drop(held);
        assert!(holdfast::stats().collected_objects > before.collected_objects);
        REGROWS.store(false, SeqCst);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn weak_pointers_work_after_any_number_of_resurrections() {
    let _collector = Collector::manual();
    let census = Census::default();
    let (mut object, mut cleared) = (finalizing(&census, || ()), Vec::new());
    for _ in 0..size(8_400, 70_000) {
        let weak = Cc::downgrade(&object);
        assert!(weak.upgrade().is_some() && weak.strong_count() == 1);
        object = resurrect(&census, object);
        cleared.push(weak);
    }
    let _newest = Cc::downgrade(&object);
    assert!(
        cleared
            .iter()
            .all(|it| it.upgrade().is_none() && it.strong_count() == 0)
    );
}
