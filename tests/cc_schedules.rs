//! Races with the collector, forced by stopping it after each unit of its work.

mod cc_support;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use cc_support::{Census, Collector, Hooked, Life, at_every_step, finish, nominate, wait_until};
use holdfast::sync::{Mutex, RwLock};
use holdfast::{Cc, Trace, Tracer, collect_cycles, collect_step};

/// Its successor is read without marking anything as written.
#[derive(Trace)]
struct Stone {
    next: RwLock<Option<Cc<Stone>>>,
    #[trace(skip)]
    _life: Life,
}

impl Stone {
    fn ring(census: &Census, length: usize) -> Cc<Self> {
        let stone = |next| {
            Cc::new(Self {
                next: RwLock::new(next),
                _life: census.life(),
            })
        };
        let last = stone(None);
        let first = (1..length).fold(last.clone(), |next, _| stone(Some(next)));
        *last.next.write() = Some(first.clone());
        first
    }

    fn next(&self) -> Cc<Self> {
        self.next.read().clone().unwrap()
    }
}

#[test]
fn a_reference_from_outside_keeps_all_that_it_reaches() {
    let _collector = Collector::manual();
    let census = Census::default();
    let held = Stone::ring(&census, 5);
    collect_cycles();
    assert_eq!(census.alive(), 5);
    drop(held);
    collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_thread_that_hops_round_a_ring_keeps_it_on_every_schedule() {
    let _collector = Collector::manual();
    let census = Census::default();
    for length in [2, 3] {
        for hops in 0..1 << 12 {
            let mut here = Stone::ring(&census, length);
            for step in 0..12 {
                collect_step(1);
                assert_eq!(census.alive(), length, "schedule {hops:b}");
                if hops >> step & 1 == 1 {
                    here = here.next();
                }
            }
            finish();
            assert_eq!(census.alive(), length, "schedule {hops:b}");
            drop(here);
            collect_cycles();
            assert_eq!(census.alive(), 0, "schedule {hops:b}");
        }
    }
}

#[test]
fn a_dead_cycle_frees_a_candidate_that_failed_validation() {
    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let (ring, held) = (census.ring(2), census.node());
        ring.link(&held);
        nominate(&held);
        drop(ring);
        advance();
        drop(held);
        finish();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_cycle_dropped_during_a_collection_goes_in_the_next() {
    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let ring = census.ring(3);
        advance();
        drop(ring);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn an_upgrade_gives_nothing_or_the_whole_cycle() {
    let _collector = Collector::manual();
    let census = Census::default();
    let mut outcomes = [0, 0];
    for hops in 0..3 {
        at_every_step(|advance| {
            let weak = Cc::downgrade(&Stone::ring(&census, 3));
            advance();
            let mut strong = weak.upgrade();
            drop(weak);
            for _ in 0..hops {
                strong = strong.map(|stone| stone.next());
            }
            finish();
            assert_eq!(census.alive(), if strong.is_some() { 3 } else { 0 });
            outcomes[usize::from(strong.is_some())] += 1;
        });
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 0);
}

#[test]
fn a_cycles_weak_pointers_are_cleared_at_one_instant() {
    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let ring = Hooked::ring(3, |_| Hooked::new(&census, |_| (), || ()));
        let weaks: Vec<_> = ring.iter().map(Cc::downgrade).collect();
        drop(ring);
        advance();
        let strong: Vec<_> = weaks.iter().filter_map(holdfast::Weak::upgrade).collect();
        finish();
        assert!([0, 3].contains(&strong.len()));
        assert_eq!(census.alive(), strong.len());
    });
}

#[test]
fn a_weak_pointer_made_by_a_finalizer_gives_nothing_or_the_whole_cycle() {
    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let stash = Arc::new(Mutex::new(holdfast::Weak::new()));
        drop(Hooked::ring(2, |_| {
            let stash = Arc::clone(&stash);
            Hooked::new(
                &census,
                move |me| *stash.lock() = Cc::downgrade(&me.next()),
                || (),
            )
        }));
        advance();
        let strong = stash.lock().upgrade();
        finish();
        assert_eq!(census.alive(), if strong.is_some() { 2 } else { 0 });
    });
}

#[test]
fn a_last_drop_frees_at_once_whatever_the_collector_is_doing() {
    let collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let list = census.chain(2, census.node());
        nominate(&list);
        advance();
        assert_eq!(Cc::strong_count(&list), 1);
        drop(list);
        assert_eq!((census.alive(), collector.live()), (0, 0));
    });
}

#[test]
fn try_unwrap_succeeds_whatever_the_collector_is_doing_and_keeps_what_it_took() {
    let _collector = Collector::manual();
    let census = Census::default();
    at_every_step(|advance| {
        let owner = census.chain(1, census.ring(2));
        nominate(&owner);
        advance();
        let value = Cc::try_unwrap(owner).ok().expect("the only pointer");
        finish();
        assert_eq!(census.alive(), 3);
        drop(value);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_held_lock_means_alive_and_does_not_hold_up_the_collector() {
    let _collector = Collector::manual();
    let census = Census::default();
    let ring = census.ring(2);
    let guard = ring.edges.lock();
    nominate(&ring);
    drop(census.ring(3));
    thread::spawn(collect_cycles).join().unwrap();
    assert_eq!(census.alive(), 2);
    drop(guard);
    drop(ring);
    collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_last_drop_waits_for_the_trace_of_its_object() {
    struct Slow {
        flags: Arc<[AtomicBool; 2]>,
        _life: Life,
    }
    const ENTERED: usize = 0;
    const MAY_LEAVE: usize = 1;

    // SAFETY: visits nothing. It blocks, which only holds up the test.
    unsafe impl Trace for Slow {
        fn trace(&self, _: &mut Tracer<'_>) {
            let flags = Arc::clone(&self.flags);
            flags[ENTERED].store(true, SeqCst);
            wait_until(|| flags[MAY_LEAVE].load(SeqCst));
        }
    }

    let _collector = Collector::manual();
    let census = Census::default();
    let flags = Arc::<[AtomicBool; 2]>::default();
    let slow = Cc::new(Slow {
        flags: Arc::clone(&flags),
        _life: census.life(),
    });
    let weak = Cc::downgrade(&slow);
    nominate(&slow);
    let alive_during_trace = thread::scope(|scope| {
        scope.spawn(collect_cycles);
        wait_until(|| flags[ENTERED].load(SeqCst));
        scope.spawn(|| drop(slow));
        wait_until(|| weak.strong_count() == 0);
        (0..200).for_each(|_| thread::yield_now());
        let alive = census.alive();
        flags[MAY_LEAVE].store(true, SeqCst);
        alive
    });
    assert_eq!((alive_during_trace, census.alive()), (1, 0));
}

#[test]
fn a_step_does_no_more_than_its_budget() {
    let _collector = Collector::manual();
    let census = Census::default();
    drop(census.ring(1000));
    let (mut steps, mut alive) = (0, census.alive());
    while collect_step(10) {
        assert!(alive - census.alive() <= 10);
        (steps, alive) = (steps + 1, census.alive());
    }
    assert_eq!(census.alive(), 0);
    assert!((100..700).contains(&steps), "{steps} steps");
}
