//! Finalizers and `Drop`: their order, resurrection, panics, and what they may call.

mod cc_support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cc_support::{Census, Collector, Hooked, Life, Node, OnDrop, fail, nominate, size, wait_until};
use holdfast::sync::Mutex;
use holdfast::{Cc, Finalize, Trace, Tracer, Weak, collect_cycles, stats};

/// What happened, in order.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<String>>);

impl Log {
    /// A node that logs `F` when finalized, after running `hook`, and `D` when dropped.
    fn node(&self, census: &Census, hook: impl Fn(&Hooked) + Send + Sync + 'static) -> Cc<Hooked> {
        let (finalized, dropped) = (self.clone(), self.clone());
        let on_finalize = move |me: &Hooked| {
            hook(me);
            finalized.0.lock().push('F');
        };
        Hooked::new(census, on_finalize, move || dropped.0.lock().push('D'))
    }

    fn read(&self) -> String {
        self.0.lock().clone()
    }
}

#[test]
fn a_finalizer_runs_on_a_last_drop_but_not_on_unwrapping() {
    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    drop(log.node(&census, |_| ()));
    assert_eq!(log.read(), "FD");
    drop(Cc::try_unwrap(log.node(&census, |_| ())));
    assert_eq!(log.read(), "FDD");
}

#[test]
fn an_untracked_type_may_have_a_finalizer() {
    #[derive(Trace)]
    #[trace(finalize)]
    struct Alone(#[trace(skip)] Log);

    impl Finalize for Alone {
        fn finalize(&self) {
            self.0.0.lock().push('F');
        }
    }

    let _collector = Collector::manual();
    let log = Log::default();
    assert!(!Alone::is_type_tracked());
    let alone = Cc::new(Alone(log.clone()));
    nominate(&alone);
    assert!(!holdfast::collect_step(1), "it is no candidate");
    drop(alone);
    assert_eq!(log.read(), "F");
}

#[test]
fn a_cycle_is_finalized_whole_before_any_of_it_is_dropped() {
    let hooks: [fn(&Hooked); 3] = [
        |_| (),
        |me| assert_eq!(me.next().next().edges.lock().len(), 1),
        |me| me.edges.lock().clear(),
    ];
    let _collector = Collector::manual();
    for hook in hooks {
        let (census, log) = (Census::default(), Log::default());
        drop(Hooked::ring(3, |_| log.node(&census, hook)));
        collect_cycles();
        assert_eq!(log.read(), "FFFDDD");
    }
}

#[test]
fn a_resurrected_cycle_survives_whole_and_is_not_finalized_twice() {
    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    let haven = Arc::new(Mutex::new(None));
    let ring = Hooked::ring(3, |index| {
        let haven = Arc::clone(&haven);
        log.node(&census, move |me| {
            if index == 1 {
                *haven.lock() = Some(me.next());
            }
        })
    });
    let old_weak = Cc::downgrade(&ring[2]);
    drop((ring, Hooked::ring(2, |_| log.node(&census, |_| ()))));
    collect_cycles();
    assert_eq!((log.read().as_str(), census.alive()), ("FFFFFDD", 3));

    let saved = haven.lock().take().unwrap();
    assert!(Cc::ptr_eq(&saved.next().next().next(), &saved));
    assert!(old_weak.upgrade().is_none(), "weak pointers stay cleared");
    assert!(Cc::downgrade(&saved).upgrade().is_some(), "new ones work");
    drop(saved);
    collect_cycles();
    assert_eq!(log.read(), "FFFFFDDDDD");
}

#[test]
fn a_finalizer_may_resurrect_by_moving_a_pointer_out() {
    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    let haven = Arc::new(Mutex::new(Vec::new()));
    drop(Hooked::ring(1, |_| {
        let haven = Arc::clone(&haven);
        log.node(&census, move |me| {
            // The only pointer, but the value is still borrowed by this call.
            let only = me.edges.lock().pop().unwrap();
            let only = Cc::try_unwrap(only).err().expect("being finalized");
            haven.lock().push(only);
        })
    }));
    collect_cycles();
    assert_eq!(log.read(), "F");
    assert!(Cc::try_unwrap(haven.lock().pop().unwrap()).is_ok());
    assert_eq!(log.read(), "FD");
}

#[test]
fn garbage_that_a_finalizer_makes_without_a_drop_is_collected() {
    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    drop(Hooked::ring(1, |_| {
        let (inner_census, inner_log) = (census.clone(), log.clone());
        log.node(&census, move |me| {
            let between = inner_log.node(&inner_census, |_| ());
            between.edges.lock().append(&mut me.edges.lock());
            me.edges.lock().push(between);
        })
    }));
    collect_cycles();
    assert_eq!(log.read(), "FFDD");
}

#[test]
fn weak_pointers_into_the_cycle_are_cleared_before_its_destructors_run() {
    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    let weak = Arc::new(Mutex::new(Weak::<Hooked>::new()));
    let ring = Hooked::ring(2, |_| {
        let (weak, log) = (Arc::clone(&weak), log.clone());
        let look = move || {
            log.0.lock().push(if weak.lock().upgrade().is_some() {
                'y'
            } else {
                'n'
            })
        };
        let on_drop = look.clone();
        Hooked::new(&census, move |_| look(), on_drop)
    });
    *weak.lock() = Cc::downgrade(&ring[0]);
    drop(ring);
    collect_cycles();
    assert_eq!(log.read(), "nnnn");
}

#[test]
fn destructors_may_allocate_drop_and_ask_for_a_collection() {
    for is_background in [false, true] {
        let _collector = if is_background {
            Collector::eager()
        } else {
            Collector::manual()
        };
        let census = Census::default();
        let busy = {
            let census = census.clone();
            move || {
                drop((census.ring(200), census.chain(200, census.node())));
                collect_cycles();
                holdfast::collect_step(10);
                holdfast::cleanup();
                holdfast::shutdown();
            }
        };
        let node = |_| {
            let on_finalize = busy.clone();
            Hooked::new(&census, move |_| on_finalize(), busy.clone())
        };
        drop((node(0), Hooked::ring(2, node)));
        collect_cycles();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn a_pointer_in_a_skipped_field_is_a_reference_from_outside() {
    #[derive(Trace)]
    #[expect(dead_code, reason = "the hook is only dropped")]
    struct Reader(Mutex<Option<Cc<Reader>>>, #[trace(skip)] OnDrop);

    let _collector = Collector::manual();
    let (census, log) = (Census::default(), Log::default());
    let (ring, seen, counter) = (census.ring(2), log.clone(), census.clone());
    let read = OnDrop::new(move || {
        *seen.0.lock() = format!("{} {}", counter.alive(), ring.next().edges.lock().len());
    });
    let reader = Cc::new(Reader(Mutex::default(), read));
    *reader.0.lock() = Some(reader.clone());
    drop(reader);
    collect_cycles();
    assert_eq!((log.read().as_str(), census.alive()), ("2 1", 0));
}

#[test]
fn panics_in_a_dead_cycle_are_counted_and_all_is_freed() {
    let collector = Collector::manual();
    let (census, before) = (Census::default(), stats().panics);
    drop(Hooked::ring(3, |_| Hooked::new(&census, |_| fail(), fail)));
    collect_cycles();
    assert_eq!(
        (census.alive(), collector.live(), stats().panics - before),
        (0, 0, 6)
    );
}

#[test]
fn a_last_drop_frees_all_and_then_passes_on_the_first_panic() {
    let collector = Collector::manual();
    let (census, before) = (Census::default(), stats().panics);
    let node = || Hooked::new(&census, |_| fail(), fail);
    let list = (1..100).fold(node(), |next, _| {
        let node = node();
        node.edges.lock().push(next);
        node
    });
    assert!(catch_unwind(AssertUnwindSafe(|| drop(list))).is_err());
    assert_eq!(
        (census.alive(), collector.live(), stats().panics - before),
        (0, 0, 199)
    );
    assert!(catch_unwind(AssertUnwindSafe(|| drop([node(), node()]))).is_err());
    assert_eq!(census.alive(), 0);
}

/// `Cc::new` relies on this: it would leak its value.
#[test]
fn no_panic_comes_out_of_an_allocation_that_frees_garbage() {
    let _collector = Collector::with(holdfast::CollectorMode::Cooperative, 1);
    let (census, before) = (Census::default(), stats().panics);
    let node = || Hooked::new(&census, |_| fail(), fail);
    holdfast::set_cascade_limit(0);
    drop(node());
    drop(Hooked::ring(2, |_| node()));
    let filler = Census::default();
    while census.alive() > 0 {
        drop(filler.ring(1));
    }
    assert_eq!(stats().panics - before, 6);
}

#[test]
fn a_panic_in_trace_keeps_that_object_and_spoils_nothing() {
    struct Faulty {
        me: Mutex<Option<Cc<Faulty>>>,
        held: Cc<Node>,
        calls_until_panic: Mutex<isize>,
        _life: Life,
    }

    // SAFETY: visits two fields that it owns, always the same, or panics.
    unsafe impl Trace for Faulty {
        fn trace(&self, tracer: &mut Tracer<'_>) {
            tracer.visit(&self.me);
            tracer.visit(&self.held);
            let mut calls = self.calls_until_panic.lock();
            *calls -= 1;
            if *calls == 0 {
                fail();
            }
        }
    }

    let _collector = Collector::manual();
    for calls in [1, 2] {
        let census = Census::default();
        let faulty = Cc::new(Faulty {
            me: Mutex::default(),
            held: census.ring(2),
            calls_until_panic: Mutex::new(calls),
            _life: census.life(),
        });
        *faulty.me.lock() = Some(faulty.clone());
        let weak = Cc::downgrade(&faulty);
        drop((faulty, census.ring(4)));
        collect_cycles();
        assert_eq!(census.alive(), 3);
        assert_eq!(Cc::strong_count(&weak.upgrade().unwrap()), 2);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn the_collectors_thread_survives_panics() {
    let _collector = Collector::eager();
    let (census, filler) = (Census::default(), Census::default());
    for _ in 0..3 {
        drop(Hooked::ring(2, |_| Hooked::new(&census, |_| fail(), fail)));
        wait_until(|| {
            drop(filler.ring(1));
            census.alive() == 0
        });
    }
}

#[test]
fn holding_a_lock_that_a_finalizer_takes_does_not_deadlock() {
    static LOCK: Mutex<usize> = Mutex::new(0);
    for mode in [
        holdfast::CollectorMode::Background,
        holdfast::CollectorMode::Cooperative,
    ] {
        let _collector = Collector::with(mode, 16);
        let census = Census::default();
        let mut held = LOCK.lock();
        *held = 0;
        for _ in 0..size(40_000, 400_000) {
            drop(Hooked::ring(1, |_| {
                Hooked::new(&census, |_| *LOCK.lock() += 1, || ())
            }));
        }
        collect_cycles();
        assert!(!holdfast::collect_step(1));
        assert_eq!(*held, 0);
        drop(held);
        collect_cycles();
        assert_eq!((*LOCK.lock(), census.alive()), (size(40_000, 400_000), 0));
    }
}

#[test]
fn allocating_under_a_std_lock_that_a_finalizer_takes_does_not_deadlock() {
    static LOCK: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _collector = Collector::default();
    let census = Census::default();
    let held = LOCK.lock();
    for _ in 0..size(40_000, 100_000) {
        drop(Hooked::ring(1, |_| {
            Hooked::new(&census, |_| drop(LOCK.lock()), || ())
        }));
    }
    drop(held);
    collect_cycles();
    assert_eq!(census.alive(), 0);
}
