//! Changing a value through its only pointer, and taking it out.

mod cc_support;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use cc_support::{
    Census, Collector, Hooked, Life, at_every_step, finish, nominate, size, while_collecting,
};
use holdfast::sync::Mutex;
use holdfast::{Cc, DynTrace, Finalize, Trace, Tracer, Untraced, collect_cycles, unsize};

/// Its `fixed` pointers change only through `&mut`, and `is_lent` says when that is under way.
struct Cell {
    fixed: Vec<Cc<Cell>>,
    edge: Mutex<Option<Cc<Cell>>>,
    is_lent: Arc<AtomicBool>,
    _life: Life,
}

// SAFETY: visits two fields that it owns, which change only through `&mut` or a `sync` lock.
unsafe impl Trace for Cell {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        assert!(!self.is_lent.load(SeqCst), "traced under a mutable borrow");
        tracer.visit(&self.fixed);
        tracer.visit(&self.edge);
        assert!(!self.is_lent.load(SeqCst), "borrowed while it was traced");
    }
}

fn cell(census: &Census) -> Cc<Cell> {
    Cc::new(Cell {
        fixed: Vec::new(),
        edge: Mutex::default(),
        is_lent: Arc::default(),
        _life: census.life(),
    })
}

/// Runs `change` under a mutable borrow that the collector must not disturb.
#[track_caller]
fn lend(pointer: &mut Cc<Cell>, change: impl FnOnce(&mut Cell)) {
    let panics = holdfast::stats().panics;
    let value = Cc::get_mut(pointer).expect("the only pointer");
    value.is_lent.store(true, SeqCst);
    change(value);
    value.is_lent.store(false, SeqCst);
    assert_eq!(holdfast::stats().panics, panics);
}

#[test]
fn get_mut_needs_the_only_pointer_of_either_kind() {
    fn check<T: Trace + ?Sized>(mut pointer: Cc<T>) {
        let address = Cc::as_ptr(&pointer);
        let other = pointer.clone();
        assert!(Cc::get_mut(&mut pointer).is_none());
        let weak = Cc::downgrade(&other);
        drop(other);
        assert!(Cc::get_mut(&mut pointer).is_none() && weak.upgrade().is_some());
        drop(weak);
        assert!(std::ptr::addr_eq(
            Cc::get_mut(&mut pointer).unwrap(),
            address
        ));
        let weak = Cc::downgrade(&pointer);
        assert!(Cc::get_mut(&mut pointer).is_none());
        drop(pointer);
        assert!(weak.upgrade().is_none());
    }

    trait Any: DynTrace {}
    impl Any for Cell {}
    holdfast::trace_dyn!(dyn Any);

    let (collector, census) = (Collector::manual(), Census::default());
    check(Cc::new(1));
    check(Cc::<str>::from("text"));
    check(cell(&census));
    check(Cc::<[Cc<Cell>]>::from([cell(&census)]));
    check(unsize!(Cc::new([cell(&census)]) => [Cc<Cell>]));
    check(unsize!(cell(&census) => dyn Any));
    assert_eq!(collector.live(), 0);
}

#[test]
fn the_collector_leaves_a_borrowed_value_alone_and_collects_it_later() {
    let (_collector, census) = (Collector::manual(), Census::default());
    // During the borrow, the collection gets as far as one of these takes it.
    let pauses: [fn(); 3] = [|| (), finish, collect_cycles];
    let orders: [&[usize]; 3] = [&[0], &[0, 1], &[1, 0]];
    for (pause, candidates) in pauses
        .into_iter()
        .flat_map(|it| orders.map(|order| (it, order)))
    {
        at_every_step(|advance| {
            let pair = [cell(&census), cell(&census)];
            candidates.iter().for_each(|&it| nominate(&pair[it]));
            let [parent, child] = pair;
            *parent.edge.lock() = Some(child);
            advance();
            let mut child = parent.edge.lock().take().unwrap();
            lend(&mut child, |child| {
                pause();
                child.fixed.push(parent.clone());
            });
            // No drop of a pointer to the child comes between the borrow and its death.
            *parent.edge.lock() = Some(child);
            drop(parent);
            collect_cycles();
            assert_eq!(census.alive(), 0);
        });
    }
}

#[test]
fn a_cycle_that_is_closed_after_a_borrow_is_collected() {
    let (_collector, census) = (Collector::manual(), Census::default());
    let mut only = cell(&census);
    nominate(&only);
    lend(&mut only, |_| ());
    *only.edge.lock() = Some(only.clone());
    drop(only);
    collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn borrows_race_the_collector() {
    let (_collector, census) = (Collector::manual(), Census::default());
    let (mut only, panics) = (cell(&census), holdfast::stats().panics);
    while_collecting(|| {
        for round in 0..size(50_000, 500_000) {
            nominate(&only);
            (0..round % 200).for_each(|_| std::hint::spin_loop());
            lend(&mut only, |it| {
                it.fixed = vec![cell(&census), cell(&census)]
            });
        }
    });
    assert_eq!((census.alive(), holdfast::stats().panics), (3, panics));
}

#[test]
fn a_value_that_is_being_finalized_is_neither_lent_nor_taken() {
    let (_collector, census) = (Collector::manual(), Census::default());
    let refused = Arc::new(AtomicBool::new(false));
    let flag = refused.clone();
    let try_both = move |me: &Hooked| {
        let mut only = me.edges.lock().pop().unwrap();
        flag.store(
            Cc::get_mut(&mut only).is_none() && Cc::into_inner(only).is_none(),
            SeqCst,
        );
    };
    drop(Hooked::ring(1, |_| {
        Hooked::new(&census, try_both.clone(), || ())
    }));
    collect_cycles();
    assert!(refused.load(SeqCst) && census.alive() == 0);
}

#[test]
fn a_pointer_that_became_one_to_a_supertype_lends_nothing() {
    #[derive(Clone, Trace)]
    #[trace(finalize)]
    struct Hook<F>(#[trace(skip)] F);

    impl<F> Finalize for Hook<F> {
        fn finalize(&self) {}
    }

    let _collector = Collector::manual();
    let general: Cc<Hook<for<'any> fn(&'any u8)>> = Cc::new(Hook(|_| ()));
    // Its finalizer and `Drop` would take whatever was stored for a function of the first type.
    let mut special: Cc<Hook<fn(&'static u8)>> = general;
    assert!(Cc::get_mut(&mut special).is_none());
    Cc::make_mut(&mut special).0 = |_| ();
    assert!(Cc::get_mut(&mut special).is_some());
}

#[test]
fn make_mut_clones_only_a_shared_value() {
    #[derive(Clone, Trace)]
    struct List(Vec<u8>, Option<Cc<List>>);

    let collector = Collector::manual();
    let mut list = Cc::new(List(vec![1], None));
    let first = list.clone();
    Cc::make_mut(&mut list).0.push(2);
    assert_eq!((&first.0[..], &list.0[..]), (&[1][..], &[1, 2][..]));

    let (address, buffer) = (Cc::as_ptr(&list), list.0.as_ptr());
    assert!(std::ptr::eq(Cc::make_mut(&mut list), address));
    let weak = Cc::downgrade(&list);
    assert_eq!(Cc::make_mut(&mut list).0.as_ptr(), buffer);
    assert!(weak.upgrade().is_none());

    assert_ne!(Cc::unwrap_or_clone(list.clone()).0.as_ptr(), buffer);
    assert_eq!(Cc::unwrap_or_clone(list).0.as_ptr(), buffer);
    assert_eq!(collector.live(), 1);
}

#[test]
fn exactly_one_of_racing_callers_gets_the_value() {
    fn race<T: Send + Sync>(make: impl Fn() -> Cc<T>) {
        let pointers = Vec::from_iter((0..size(20_000, 200_000)).map(|_| make()));
        let (count, start) = (pointers.len(), &Barrier::new(2));
        let taken = thread::scope(|scope| {
            let threads = [pointers.clone(), pointers].map(|all| {
                scope.spawn(move || {
                    start.wait();
                    all.into_iter().filter_map(Cc::into_inner).count()
                })
            });
            threads.map(|it| it.join().unwrap())
        });
        assert_eq!(taken[0] + taken[1], count);
    }

    let (_collector, census) = (Collector::eager(), Census::default());
    race(|| Cc::new(Untraced(census.life())));
    race(|| cell(&census));
    assert_eq!(census.alive(), 0);
}

#[test]
fn into_inner_leaves_a_cycle_to_the_collector() {
    let (_collector, census) = (Collector::manual(), Census::default());
    let ring = census.ring(2);
    collect_cycles();
    assert!(Cc::into_inner(ring).is_none());
    collect_cycles();
    assert_eq!(census.alive(), 0);
}
