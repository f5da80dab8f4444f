//! `Cc` and `Weak` as plain counted pointers.

mod cc_support;

use std::collections::HashSet;
use std::panic::catch_unwind;
use std::{mem, thread};

use cc_support::{Census, Collector, Life, Node, fail, size};
use holdfast::sync::Mutex;
use holdfast::{Cc, DynTrace, Trace, Weak, collect_cycles};

#[derive(Trace)]
struct Leaf {
    #[trace(skip)]
    _life: Life,
}

#[test]
fn a_pointer_is_one_word_with_a_niche() {
    fn is_shared<T: Send + Sync + Unpin>() {}
    is_shared::<(Cc<Node>, Weak<Node>, Cc<str>)>();
    assert_eq!(size_of::<Option<Cc<Node>>>(), size_of::<usize>());
    assert_eq!(size_of::<Option<Cc<[u8]>>>(), 2 * size_of::<usize>());
}

#[test]
fn counts_follow_clones_and_the_last_drop_frees() {
    fn check<T: Trace + Send + Sync>(census: &Census, first: Cc<T>) {
        let (second, weak) = (first.clone(), Cc::downgrade(&first));
        assert!(Cc::ptr_eq(&first, &second) && weak.ptr_eq(&weak.clone()));
        assert_eq!((Cc::strong_count(&first), Cc::weak_count(&first)), (2, 1));
        let first = Cc::try_unwrap(first).err().expect("shared");
        drop(second);
        assert_eq!((weak.strong_count(), census.alive()), (1, 1));
        assert!(Cc::ptr_eq(&weak.upgrade().unwrap(), &first));
        drop(first);
        assert_eq!((weak.strong_count(), census.alive()), (0, 0));
        assert!(weak.upgrade().is_none());
    }

    let _collector = Collector::manual();
    let census = Census::default();
    check(&census, census.node());
    check(
        &census,
        Cc::new(Leaf {
            _life: census.life(),
        }),
    );
    assert!(Weak::<Node>::new().upgrade().is_none());
}

#[test]
fn try_unwrap_takes_the_value_and_clears_weak_pointers() {
    let pointer = Cc::new(String::from("mine"));
    let weak = Cc::downgrade(&pointer);
    assert_eq!(Cc::try_unwrap(pointer).unwrap(), "mine");
    assert!(weak.upgrade().is_none());
}

#[test]
fn new_cyclic_upgrades_only_once_built_and_survives_a_panic() {
    #[derive(Trace)]
    struct Own(Weak<Own>, Mutex<Option<Cc<Own>>>);

    let collector = Collector::manual();
    let own = Cc::new_cyclic(|me| {
        assert!(me.upgrade().is_none());
        Own(me.clone(), Mutex::default())
    });
    *own.1.lock() = own.0.upgrade();
    assert_eq!((Cc::strong_count(&own), Cc::weak_count(&own)), (2, 1));
    drop(own);

    static ESCAPED: Mutex<Weak<Own>> = Mutex::new(Weak::new());
    let build = |me: &Weak<Own>| {
        *ESCAPED.lock() = me.clone();
        fail();
        unreachable!()
    };
    assert!(catch_unwind(|| Cc::new_cyclic(build)).is_err());
    assert!(mem::take(&mut *ESCAPED.lock()).upgrade().is_none());
    collect_cycles();
    assert_eq!(collector.live(), 0);
}

#[test]
fn a_raw_pointer_is_a_reference_from_outside() {
    let _collector = Collector::manual();
    let census = Census::default();
    let raw = Cc::into_raw(census.ring(2));
    collect_cycles();
    assert_eq!(census.alive(), 2);
    // SAFETY: it came from `into_raw`.
    drop(unsafe { Cc::from_raw(raw) });
    collect_cycles();
    assert_eq!(census.alive(), 0);
}

#[test]
fn values_keep_their_alignment() {
    #[derive(Default, Trace)]
    #[repr(align(256))]
    struct Wide<T>(T);

    fn check<T: Trace + Send + Sync + Default>() {
        let (one, many) = (
            Cc::<Wide<T>>::default(),
            Cc::<[Wide<T>]>::from([Wide::default()]),
        );
        assert_eq!(
            (Cc::as_ptr(&one).addr() % 256, many.as_ptr().addr() % 256),
            (0, 0)
        );
        let weak = Cc::downgrade(&many);
        // SAFETY: each comes from `into_raw`.
        drop(unsafe {
            (
                Cc::from_raw(Cc::into_raw(one)),
                Cc::from_raw(Cc::into_raw(many)),
            )
        });
        assert!(weak.upgrade().is_none());
    }

    let _collector = Collector::manual();
    check::<()>();
    check::<u8>();
    check::<Option<Cc<Node>>>();
}

#[test]
fn slices_and_strings_come_from_the_usual_sources() {
    let words = [String::from("a"), String::from("b")];
    assert_eq!(*Cc::<[String]>::from(&words[..]), words);
    assert_eq!(*Cc::<[String]>::from(words.to_vec()), words);
    assert_eq!(*Cc::<[String]>::from(words.clone()), words);
    assert_eq!(*Cc::<[u8]>::from(Box::<[u8]>::from([1, 2])), [1, 2]);
    assert_eq!(*(1..4).collect::<Cc<[u64]>>(), [1, 2, 3]);
    assert_eq!(Cc::<[()]>::from(vec![(); 9]).len(), 9);
    assert_eq!(*holdfast::unsize!(Cc::new([1u16, 2]) => [u16]), [1, 2]);
    assert_eq!(&*Cc::<str>::from(String::from("żółw")), "żółw");
    assert!(Cc::<str>::default().is_empty() && Cc::<[u8]>::default().is_empty());
}

#[test]
fn a_clone_that_panics_while_a_slice_is_filled_leaks_nothing() {
    #[derive(Trace)]
    struct Fragile<T>(T);

    impl<T> Clone for Fragile<T> {
        fn clone(&self) -> Self {
            fail();
            unreachable!()
        }
    }

    assert!(catch_unwind(|| Cc::<[Fragile<u8>]>::from(&[Fragile(1)][..])).is_err());
    assert!(catch_unwind(|| Cc::<[Fragile<String>]>::from(&[Fragile(String::new())][..])).is_err());
}

#[test]
fn cycles_through_slices_and_trait_objects_are_collected() {
    trait Part: DynTrace {
        fn adopt(&self, parts: Cc<[Cc<dyn Part>]>, boxed: Box<dyn Part>);
    }
    holdfast::trace_dyn!(dyn Part);

    type Children = (Cc<[Cc<dyn Part>]>, Box<dyn Part>);

    #[derive(Trace)]
    struct Whole(Mutex<Option<Children>>, Leaf);

    impl Part for Whole {
        fn adopt(&self, parts: Cc<[Cc<dyn Part>]>, boxed: Box<dyn Part>) {
            *self.0.lock() = Some((parts, boxed));
        }
    }

    impl Part for Cc<dyn Part> {
        fn adopt(&self, _: Cc<[Cc<dyn Part>]>, _: Box<dyn Part>) {}
    }

    let collector = Collector::manual();
    let census = Census::default();
    let whole = Cc::new(Whole(
        Mutex::default(),
        Leaf {
            _life: census.life(),
        },
    ));
    let part = holdfast::unsize!(whole => dyn Part);
    (*part).adopt(vec![part.clone(); 3].into(), Box::new(part.clone()));
    let weak = Cc::downgrade(&part);
    drop(part);
    assert_eq!((weak.strong_count(), collector.live()), (4, 2));
    collect_cycles();
    assert_eq!(
        (weak.strong_count(), collector.live(), census.alive()),
        (0, 0, 0)
    );
}

#[test]
fn the_usual_traits_go_to_the_value() {
    let (one, two) = (Cc::from(1), Cc::new(2));
    assert!(one < two && one == Cc::new(1) && one.clone().max(two.clone()) == two);
    assert_eq!(format!("{one} {two:?}"), "1 2");
    assert_eq!(format!("{one:p}"), format!("{:p}", &*one));
    assert!(HashSet::from([Cc::<str>::from("key")]).contains("key"));
}

#[test]
fn millions_of_clones_are_counted() {
    let _collector = Collector::manual();
    let census = Census::default();
    let (node, each) = (census.node(), size(1_000_000, 5_000_000));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..each).for_each(|_| mem::forget(node.clone())));
        }
    });
    cc_support::nominate(&node);
    collect_cycles();
    assert_eq!(Cc::strong_count(&node), 2 * each + 1);
    // SAFETY: each takes back one of the forgotten clones.
    (0..2 * each).for_each(|_| drop(unsafe { Cc::from_raw(Cc::as_ptr(&node)) }));
    drop(node);
    assert_eq!(census.alive(), 0);
}
