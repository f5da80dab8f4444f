//! Graphs that hold Ruby objects, and native threads that hold those graphs.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use holdfast::{
    Cc, Finalize, Trace, Weak,
    ruby::{Held, Wrapper, collect_wrappers, define_wrapper_class},
    sync::Mutex,
};
use magnus::{
    Class, Error, Module, Object, RArray, RClass, RModule, Ruby, TryConvert, Value, function,
    method,
};

use crate::Once;

#[derive(Default, Trace)]
struct Node {
    objects: Mutex<Vec<Held<Value>>>,
    strong: Mutex<Vec<Cc<Node>>>,
    weak: Mutex<Vec<Weak<Node>>>,
    will: Mutex<Option<Cc<Will>>>,
    #[trace(skip)]
    tally: Tally,
}

// Relaxed, here and below: counts and flags that publish nothing.
static NODES: AtomicUsize = AtomicUsize::new(0);

struct Tally {
    panics: AtomicBool,
}

impl Default for Tally {
    fn default() -> Self {
        NODES.fetch_add(1, Relaxed);
        Self {
            panics: AtomicBool::new(false),
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        NODES.fetch_sub(1, Relaxed);
        assert!(!self.panics.load(Relaxed), "this node panics when dropped");
    }
}

/// Resurrects a node.
#[derive(Trace)]
#[trace(finalize)]
struct Will(Cc<Node>);

static HEIRS: Mutex<Vec<Cc<Node>>> = Mutex::new(Vec::new());

impl Finalize for Will {
    fn finalize(&self) {
        HEIRS.lock().push(self.0.clone());
    }
}

type This = Wrapper<Node>;

fn initialize(ruby: &Ruby, object: Value) -> Result<This, Error> {
    Wrapper::initialize(ruby, object, Cc::default())
}

fn hold(ruby: &Ruby, this: This, object: Value) -> Result<This, Error> {
    let held = Held::new(ruby, object)?;
    this.objects.lock().push(held);
    Ok(this)
}

fn objects_of(ruby: &Ruby, node: &Node) -> Result<RArray, Error> {
    let objects = node.objects.lock().clone();
    ruby.ary_try_from_iter(objects.iter().map(|it| it.get(ruby)))
}

/// A new wrapper for each node.
fn wrap(ruby: &Ruby, nodes: Vec<Cc<Node>>) -> Result<RArray, Error> {
    let class: RClass = ruby.define_module("Probe")?.const_get("Node")?;
    let wrap = |node| Wrapper::initialize(ruby, class.obj_alloc()?, node);
    ruby.ary_try_from_iter(nodes.into_iter().map(wrap))
}

fn neighbours(ruby: &Ruby, this: This) -> Result<RArray, Error> {
    let mut nodes = this.strong.lock().clone();
    nodes.extend(this.weak.lock().iter().filter_map(Weak::upgrade));
    wrap(ruby, nodes)
}

fn heirs(ruby: &Ruby) -> Result<RArray, Error> {
    let heirs = std::mem::take(&mut *HEIRS.lock());
    wrap(ruby, heirs)
}

fn seven(ruby: &Ruby, object: Value) -> Result<Wrapper<i32>, Error> {
    Wrapper::initialize(ruby, object, Cc::new(7))
}

fn define_class(ruby: &Ruby, name: String) -> Result<RClass, Error> {
    define_wrapper_class(ruby, ruby.class_object(), &name)
}

fn link(this: This, other: This) -> This {
    this.strong.lock().push(Cc::clone(&other));
    this
}

fn link_weakly(this: This, other: This) -> This {
    this.weak.lock().push(Cc::downgrade(&other));
    this
}

fn bequeath(this: This, heir: This) -> This {
    *this.will.lock() = Some(Cc::new(Will(Cc::clone(&heir))));
    this
}

fn objects_after(ruby: &Ruby, this: This) -> Result<RArray, Error> {
    ruby.yield_values::<_, Value>(())?;
    objects_of(ruby, &this)
}

fn while_locked(ruby: &Ruby, this: This) -> Result<Value, Error> {
    let _locked = this.weak.lock();
    ruby.yield_values(())
}

fn clear(this: This) {
    this.objects.lock().clear();
    this.strong.lock().clear();
}

/// Adds a chain of nodes that have no wrappers, and returns the last one.
fn chain(ruby: &Ruby, this: This, length: usize) -> Result<RArray, Error> {
    let last = (0..length).fold(Cc::clone(&this), |node, _| {
        let next = Cc::<Node>::default();
        node.strong.lock().push(next.clone());
        next
    });
    wrap(ruby, vec![last])
}

/// A native thread that holds nodes until it is stopped.
#[magnus::wrap(class = "Probe::Keeper", free_immediately, frozen_shareable)]
struct Keeper {
    thread: Once<JoinHandle<Vec<Cc<Node>>>>,
    stop: Arc<AtomicBool>,
    rounds: Arc<AtomicUsize>,
}

const IDLE: Duration = Duration::from_millis(1);

impl Keeper {
    /// The thread calls `round` over and over, and `finish` at the end.
    fn start<T: Send + 'static>(
        nodes: RArray,
        pause: Duration,
        take: fn(&Cc<Node>) -> T,
        round: fn(&mut T),
        finish: fn(T) -> Option<Cc<Node>>,
    ) -> Result<Self, Error> {
        let take = |it| This::try_convert(it).map(|it| take(&it));
        let mut kept: Vec<T> = nodes.into_iter().map(take).collect::<Result<_, _>>()?;
        let (stop, rounds) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let (is_stopped, done) = (stop.clone(), rounds.clone());
        let thread = Once::new(thread::spawn(move || {
            while !is_stopped.load(Relaxed) {
                kept.iter_mut().for_each(round);
                done.fetch_add(1, Relaxed);
                thread::sleep(pause);
            }
            kept.into_iter().filter_map(finish).collect()
        }));
        Ok(Self {
            thread,
            stop,
            rounds,
        })
    }

    fn holding(nodes: RArray) -> Result<Self, Error> {
        Self::start(nodes, IDLE, Cc::clone, |_| (), Some)
    }

    fn holding_weakly(nodes: RArray) -> Result<Self, Error> {
        Self::start(nodes, IDLE, Cc::downgrade, |_| (), |it| it.upgrade())
    }

    /// Swaps the pointers of each node's first two neighbours, which changes no count.
    fn moving(nodes: RArray) -> Result<Self, Error> {
        let round = |node: &mut Cc<Node>| {
            let pair = node.strong.lock();
            std::mem::swap(&mut *pair[0].strong.lock(), &mut *pair[1].strong.lock());
        };
        Self::start(nodes, Duration::ZERO, Cc::clone, round, Some)
    }

    /// Goes from each node to its first neighbour.
    fn hopping(nodes: RArray) -> Result<Self, Error> {
        let round = |node: &mut Cc<Node>| {
            let next = node.strong.lock()[0].clone();
            *node = next;
        };
        Self::start(nodes, Duration::ZERO, Cc::clone, round, Some)
    }

    fn join(&self) -> Vec<Cc<Node>> {
        let thread = self.thread.take();
        self.stop.store(true, Relaxed);
        thread.join().unwrap()
    }

    /// What the nodes hold, read with no wrapper's help.
    fn objects(ruby: &Ruby, this: &Self) -> Result<RArray, Error> {
        ruby.ary_try_from_iter(this.join().iter().map(|node| objects_of(ruby, node)))
    }

    fn release(&self) {
        let nodes = self.join();
        thread::spawn(|| drop(nodes)).join().unwrap();
    }
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    probe.define_singleton_method("collect_wrappers", function!(collect_wrappers, 0))?;
    probe.define_singleton_method(
        "live_objects",
        function!(|| holdfast::stats().live_objects, 0),
    )?;

    probe.define_singleton_method("define_wrapper_class", function!(define_class, 1))?;

    let class = define_wrapper_class(ruby, probe, "Node")?;
    class.define_singleton_method("count", function!(|| NODES.load(Relaxed), 0))?;
    class.define_singleton_method("heirs", function!(heirs, 0))?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("hold", method!(hold, 1))?;
    class.define_method(
        "objects",
        method!(|ruby: &Ruby, it: This| objects_of(ruby, &it), 0),
    )?;
    class.define_method("objects_after", method!(objects_after, 0))?;
    class.define_method("neighbours", method!(neighbours, 0))?;
    class.define_method("clear", method!(clear, 0))?;
    class.define_method("chain", method!(chain, 1))?;
    class.define_method("link", method!(link, 1))?;
    class.define_method("link_weakly", method!(link_weakly, 1))?;
    class.define_method("bequeath", method!(bequeath, 1))?;
    class.define_method(
        "panic_on_drop",
        method!(|it: This| it.tally.panics.store(true, Relaxed), 0),
    )?;
    class.define_method("while_locked", method!(while_locked, 0))?;

    let class = define_wrapper_class(ruby, probe, "Number")?;
    class.define_private_method("initialize", method!(seven, 0))?;
    class.define_method("to_i", method!(|it: Wrapper<i32>| **it, 0))?;

    let class = probe.define_class("Keeper", ruby.class_object())?;
    class.define_singleton_method("holding", function!(Keeper::holding, 1))?;
    class.define_singleton_method("holding_weakly", function!(Keeper::holding_weakly, 1))?;
    class.define_singleton_method("moving", function!(Keeper::moving, 1))?;
    class.define_singleton_method("hopping", function!(Keeper::hopping, 1))?;
    class.define_method("rounds", method!(|it: &Keeper| it.rounds.load(Relaxed), 0))?;
    class.define_method(
        "nodes",
        method!(|ruby: &Ruby, it: &Keeper| wrap(ruby, it.join()), 0),
    )?;
    class.define_method("objects", method!(Keeper::objects, 0))?;
    class.define_method("release", method!(Keeper::release, 0))
}
