//! `#[derive(Trace)]` and the standard library's implementations.

mod cc_support;

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cc_support::{Census, Collector, Life, Node};
use holdfast::sync::{Monitor, Mutex, RwLock};
use holdfast::{Cc, DynTrace, Trace, Tracer, Weak, collect_cycles};

trait Anything: DynTrace {}
impl<T: DynTrace> Anything for T {}
holdfast::trace_dyn!(dyn Anything);

#[derive(Trace)]
struct Owner {
    part: Mutex<Option<Box<dyn Anything>>>,
    #[trace(skip)]
    _life: Life,
}

/// Points back at the owner. All are equal, so that they can be keys.
#[derive(Clone, Trace)]
struct Back(Cc<Owner>);

impl Hash for Back {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Ord for Back {
    fn cmp(&self, _: &Self) -> Ordering {
        Ordering::Equal
    }
}

impl PartialOrd for Back {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Back {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Back {}

/// Checks that each pointer in the part is visited exactly once: a pointer visited twice would free
/// a live owner, and one left out would leak a dead one.
#[track_caller]
fn traces<T: Trace + Send + Sync>(make: impl FnOnce(Back) -> T) {
    let _collector = Collector::manual();
    let census = Census::default();
    let owner = Cc::new(Owner {
        part: Mutex::default(),
        _life: census.life(),
    });
    *owner.part.lock() = Some(Box::new(make(Back(owner.clone()))));
    cc_support::nominate(&owner);
    collect_cycles();
    assert_eq!(census.alive(), 1);
    drop(owner);
    collect_cycles();
    assert_eq!(census.alive(), 0);
    assert!(T::is_type_tracked());
}

#[test]
#[allow(clippy::mutable_key_type, reason = "the keys' order never changes")]
fn the_standard_librarys_owners_are_traced() {
    traces(Box::new);
    traces(Reverse);
    traces(Some);
    traces(Ok::<_, ()>);
    traces(Err::<(), _>);
    traces(|it| (it.clone(), 1, it));
    traces(|it| [it.clone(), it]);
    traces(|it| vec![it; 3]);
    traces(|it| vec![it; 3].into_boxed_slice());
    traces(|it| VecDeque::from([it.clone(), it]));
    traces(|it| LinkedList::from([it.clone(), it]));
    traces(|it| BinaryHeap::from([it.clone(), it]));
    traces(|it| BTreeSet::from([it]));
    traces(|it| HashSet::from([it]));
    traces(|it| BTreeMap::from([(it.clone(), it)]));
    traces(|it| HashMap::from([(it.clone(), it)]));
    traces(|it| Monitor::new(RwLock::new(Mutex::new(it))));
}

#[derive(Trace)]
enum Choice<T> {
    Nothing,
    Tuple(u8, T, #[trace(skip)] fn(), T),
    Named { r#type: T },
}

#[test]
fn structs_and_enums_are_traced() {
    #[derive(Trace)]
    struct Defaults<T = Back, const N: usize = 2>([T; N])
    where
        T: Clone;

    #[derive(Trace)]
    struct Associated<I: Iterator>(I::Item, <I as Iterator>::Item, PhantomData<fn(I)>);

    #[derive(Trace)]
    struct Unsized<T: ?Sized>(u8, T);

    traces(|it| Choice::Tuple(1, it.clone(), || (), it));
    traces(|it| (Choice::<Back>::Nothing, Choice::Named { r#type: it }));
    traces(|it| Defaults([it.clone(), it]));
    traces(|it| Associated::<std::vec::IntoIter<Back>>(it.clone(), it, PhantomData));
    traces(|it| Box::new(Unsized(1, [it])) as Box<Unsized<[Back]>>);
    if let Choice::<()>::Tuple(_, _, call, _) = Choice::Tuple(0, (), || (), ()) {
        call();
    }
}

#[test]
fn the_derive_does_not_depend_on_names_in_scope() {
    #[allow(dead_code, non_camel_case_types)]
    mod shadowed {
        struct bool;
        struct Drop;
        struct Sized;
        struct Trace;
        struct Tracer;

        #[derive(holdfast::Trace)]
        pub struct Type<T> {
            pub __tracer: T,
        }
    }

    traces(|it| shadowed::Type { __tracer: it });
}

#[test]
#[allow(dead_code, reason = "only the types are used")]
fn types_that_cannot_be_in_a_cycle_are_untracked() {
    #[derive(Trace)]
    struct Unit;
    #[derive(Trace)]
    enum Never {}
    #[derive(Trace)]
    struct Skips<T>(#[trace(skip)] T, #[trace(skip)] Cc<Node>);
    #[derive(Trace)]
    struct Tree(Vec<Tree>, Option<Box<Tree>>, Cc<str>, Mutex<Weak<Tree>>);
    #[derive(Trace)]
    struct Shares(Cc<Tree>, Cc<Tree>, Cc<Cc<Tree>>);

    assert!(!Unit::is_type_tracked() && !Never::is_type_tracked());
    assert!(!Skips::<std::fs::File>::is_type_tracked());
    assert!(!Shares::is_type_tracked() && !Tree::is_type_tracked());
    assert!(!<HashMap<String, Vec<Cc<[u8]>>>>::is_type_tracked());
    // One derive, and a different answer for each argument.
    for _ in 0..2 {
        assert!(!Choice::<Cc<u8>>::is_type_tracked() && Choice::<Cc<Node>>::is_type_tracked());
    }
}

#[test]
#[allow(dead_code, reason = "only the types are used")]
fn recursive_types_and_doubtful_ones_are_tracked() {
    #[derive(Trace)]
    struct Even(Mutex<Option<Cc<Odd>>>);
    #[derive(Trace)]
    struct Odd(Vec<Even>);

    // `Inner` is met first while `Outer` is undecided, and must not keep that answer.
    #[derive(Trace)]
    struct Outer(Vec<Inner>, Cc<Node>);
    #[derive(Trace)]
    struct Inner(Vec<Outer>);

    struct ByHand<T>(T);
    // SAFETY: visits the one field that it owns.
    unsafe impl<T: Trace> Trace for ByHand<T> {
        fn trace(&self, tracer: &mut Tracer<'_>) {
            tracer.visit(&self.0);
        }

        fn is_type_tracked() -> bool {
            T::is_type_tracked()
        }
    }
    #[derive(Trace)]
    struct ThroughHand<T>(ByHand<Mutex<Vec<Cc<ThroughHand<T>>>>>, T);

    assert!(Even::is_type_tracked() && Odd::is_type_tracked());
    assert!(Outer::is_type_tracked() && Inner::is_type_tracked());
    assert!(ThroughHand::<u8>::is_type_tracked());
    assert!(Cc::<dyn Anything>::is_type_tracked());
}

/// A syntax tree's types all hold each other, and there are too many paths among them to walk.
#[test]
#[allow(dead_code, reason = "only the types are used")]
fn the_answer_comes_at_once_for_types_that_all_hold_each_other() {
    static ASKED: AtomicUsize = AtomicUsize::new(0);

    struct Leaf;
    // SAFETY: visits nothing.
    unsafe impl Trace for Leaf {
        fn trace(&self, _: &mut Tracer<'_>) {}

        fn is_type_tracked() -> bool {
            ASKED.fetch_add(1, SeqCst);
            false
        }
    }

    type Row<const N: usize> = (Vec<Syntax<N>>, Vec<Syntax<N>>);
    #[derive(Trace)]
    struct Syntax<const N: usize>(Leaf, Row<0>, Row<1>, Row<2>, Row<3>, Row<4>);

    assert!(!Syntax::<0>::is_type_tracked());
    assert_eq!(ASKED.load(SeqCst), 5);
}
