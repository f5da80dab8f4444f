//! loom's models of the program against the collector, on the real code and under weak memory.
//!
//! `RUSTFLAGS="--cfg cc_loom" cargo test --release --lib cc::models`

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::UnsafeCell;
use loom::sync::{Mutex, MutexGuard};
use loom::thread;

use crate::cc::collector::{Collection, Phase, Scope, gate};
use crate::cc::pointer::Cc;
use crate::cc::support::panics;
use crate::cc::trace::{Trace, Tracer, Watch};

/// loom fails the model if a use of the cell isn't ordered before the drop.
struct Node {
    cell: UnsafeCell<()>,
    fixed: Vec<Cc<Node>>,
    /// With the watch, this is `sync::Mutex` on loom's mutex.
    edge: Mutex<Option<Cc<Node>>>,
    watch: Watch,
    /// std's atomic, which orders nothing in the model.
    dropped: Arc<AtomicUsize>,
}

// SAFETY: the cell holds nothing.
unsafe impl Sync for Node {}

// SAFETY: `fixed` never changes, `edge` is watched, and `drop` touches neither.
unsafe impl Trace for Node {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        self.touch();
        tracer.visit(&self.fixed);
        self.watch.trace(tracer, || self.edge.try_lock().ok());
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.cell.with_mut(|_| ());
        self.dropped.fetch_add(1, Relaxed);
    }
}

impl Node {
    fn touch(&self) {
        self.cell.with(|_| ());
    }

    fn lock(&self) -> MutexGuard<'_, Option<Cc<Node>>> {
        let guard = self.edge.lock().unwrap();
        self.watch.note_write();
        guard
    }
}

#[derive(Clone, Default)]
struct Heap(Arc<AtomicUsize>);

impl Heap {
    fn node(&self, fixed: Vec<Cc<Node>>) -> Cc<Node> {
        Cc::new(Node {
            cell: UnsafeCell::new(()),
            fixed,
            edge: Mutex::new(None),
            watch: Watch::new(()),
            dropped: Arc::clone(&self.0),
        })
    }

    /// A candidate that holds its neighbour in `fixed`, and is held by that one's `edge`.
    fn pair(&self) -> Cc<Node> {
        let first = self.node(vec![self.node(Vec::new())]);
        *first.fixed[0].lock() = Some(first.clone());
        drop(first.clone());
        first
    }

    fn dropped(&self) -> usize {
        self.0.load(Relaxed)
    }
}

fn collect() {
    // SAFETY: a model runs one collection at a time, to its end.
    let mut collection = unsafe { Collection::new() };
    collection.start(Scope::AllThreads);
    while collection.phase() != Phase::Idle {
        collection.step(usize::MAX);
    }
}

/// Runs the closure that `set_up` returns beside a collection. In the end all `nodes` must be freed.
fn against_collector<P: FnOnce() + 'static>(
    nodes: usize,
    set_up: impl Fn(Heap) -> P + Send + Sync + 'static,
) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = model.preemption_bound.or(Some(3));
    model.check(move || {
        let heap = Heap::default();
        // loom makes a global on its first use, which would order the threads.
        gate::open();
        drop(heap.pair());
        collect();

        let program = thread::spawn(set_up(heap.clone()));
        collect();
        program.join().unwrap();
        collect();
        assert_eq!(heap.dropped(), 2 + nodes);
        assert_eq!(
            panics::discarded(),
            0,
            "loom found a race in `trace` or `drop`"
        );
    });
}

/// Fails if more than the two warm-up nodes have been dropped, and uses `node` and its neighbours.
fn use_whole(heap: &Heap, node: &Node) {
    assert_eq!(heap.dropped(), 2, "a live object was freed");
    node.touch();
    node.fixed.iter().for_each(|it| it.touch());
}

#[test]
fn clone_and_drop() {
    against_collector(2, |heap| {
        let first = heap.pair();
        move || {
            let second = first.clone();
            drop(first);
            use_whole(&heap, &second);
        }
    });
}

#[test]
fn hop() {
    against_collector(2, |heap| {
        let first = heap.pair();
        move || {
            let second = first.fixed[0].clone();
            drop(first);
            use_whole(&heap, &second);
        }
    });
}

#[test]
fn upgrade() {
    against_collector(2, |heap| {
        let weak = Cc::downgrade(&heap.pair());
        move || {
            let strong = weak.upgrade();
            drop(weak);
            strong.inspect(|node| use_whole(&heap, node));
        }
    });
}

#[test]
fn upgrade_and_hop() {
    against_collector(2, |heap| {
        let weak = Cc::downgrade(&heap.pair());
        move || {
            let neighbour = weak.upgrade().map(|first| first.fixed[0].clone());
            neighbour.inspect(|node| use_whole(&heap, node));
        }
    });
}

#[test]
fn downgrade_drop_and_upgrade() {
    against_collector(2, |heap| {
        let first = heap.pair();
        move || {
            let weak = Cc::downgrade(&first);
            drop(first);
            weak.upgrade().inspect(|node| use_whole(&heap, node));
        }
    });
}

#[test]
fn moved_pointer() {
    against_collector(3, |heap| {
        let hub = heap.node(vec![heap.node(Vec::new()), heap.node(Vec::new())]);
        *hub.fixed[0].lock() = Some(hub.clone());
        drop(hub.clone());
        move || {
            let pointer = hub.fixed[0].lock().take();
            *hub.fixed[1].lock() = pointer;
            Cc::strong_count(&hub);
            use_whole(&heap, &hub);
        }
    });
}

#[test]
fn last_drop() {
    against_collector(2, |heap| {
        let list = heap.node(vec![heap.node(Vec::new())]);
        drop(list.clone());
        move || {
            drop(list);
            assert_eq!(heap.dropped(), 4, "a last drop frees at once");
        }
    });
}

/// The last drop of a pointer that seems to be alone takes no exchange.
#[test]
fn last_drop_beside_another_pointer() {
    type Use = Box<dyn FnOnce()>;
    let others: [fn(&Cc<Node>) -> Use; 2] = [
        |node| {
            let strong = node.clone();
            Box::new(move || strong.touch())
        },
        |node| {
            let weak = Cc::downgrade(node);
            Box::new(move || drop(weak.upgrade().inspect(|it| it.touch())))
        },
    ];
    for other in others {
        loom::model(move || {
            let heap = Heap::default();
            drop(heap.node(Vec::new()));
            let node = heap.node(Vec::new());
            let program = thread::spawn(other(&node));
            collect();
            drop(node);
            program.join().unwrap();
            collect();
            assert_eq!((heap.dropped(), panics::discarded()), (2, 0));
        });
    }
}

#[test]
fn try_unwrap() {
    against_collector(3, |heap| {
        let owner = heap.node(vec![heap.pair()]);
        drop(owner.clone());
        move || {
            let value = Cc::try_unwrap(owner).ok().expect("the only pointer");
            value.cell.with_mut(|_| ());
            use_whole(&heap, &value);
        }
    });
}

#[test]
fn nominate_and_take_back() {
    against_collector(2, |heap| {
        let nodes = [heap.node(Vec::new()), heap.node(Vec::new())];
        move || {
            drop(nodes.clone());
            nodes.into_iter().rev().for_each(drop);
        }
    });
}

#[test]
fn get_mut() {
    against_collector(3, |heap| {
        let mut owner = heap.node(vec![heap.pair()]);
        drop(owner.clone());
        move || {
            let value = Cc::get_mut(&mut owner).expect("the only pointer");
            value.cell.with_mut(|_| ());
            let pair = value.fixed.pop().unwrap();
            use_whole(&heap, &pair);
        }
    });
}

/// Another thread's pointer changes its kind between the readings of the two counts.
#[test]
fn get_mut_beside_a_pointer_that_changes_its_kind() {
    loom::model(|| {
        let heap = Heap::default();
        drop(heap.node(Vec::new()));
        let mut node = heap.node(Vec::new());
        let weak = Cc::downgrade(&node);
        let program = thread::spawn(move || {
            let strong = weak.upgrade().unwrap();
            drop(weak);
            let weak = Cc::downgrade(&strong);
            drop(strong);
            weak.upgrade().unwrap().touch();
        });
        if let Some(value) = Cc::get_mut(&mut node) {
            value.cell.with_mut(|_| ());
        }
        program.join().unwrap();
    });
}

#[test]
fn into_inner() {
    against_collector(1, |heap| {
        let node = heap.node(Vec::new());
        drop(node.clone());
        move || {
            assert!(Cc::into_inner(node.clone()).is_none());
            Cc::into_inner(node).unwrap().cell.with_mut(|_| ());
        }
    });
}
