//! What the pointer's tests share.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};
use std::{env, thread};

use holdfast::sync::Mutex;
use holdfast::{Cc, CollectorMode, Finalize, Trace};

/// The collector is one for the process, so tests take turns with it.
pub struct Collector {
    _turn: MutexGuard<'static, ()>,
    live_before: usize,
}

impl Collector {
    pub fn with(mode: CollectorMode, threshold: usize) -> Self {
        static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        holdfast::set_cascade_limit(usize::MAX);
        holdfast::set_collector_mode(mode);
        holdfast::set_growth_threshold(threshold);
        // The second collection, in `shutdown`, traces nothing, which brings the threshold back to its minimum.
        holdfast::collect_cycles();
        let live_before = holdfast::shutdown().live_objects;
        Self {
            _turn: turn,
            live_before,
        }
    }

    /// Collects only when the test asks.
    pub fn manual() -> Self {
        Self::with(CollectorMode::Cooperative, usize::MAX)
    }

    /// As a program finds it.
    pub fn default() -> Self {
        Self::with(CollectorMode::Background, 4096)
    }

    /// Collects on its own thread, as often as it can.
    pub fn eager() -> Self {
        Self::with(CollectorMode::Background, 1)
    }

    /// The tracked objects that this test has left alive.
    pub fn live(&self) -> usize {
        holdfast::stats().live_objects - self.live_before
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        if !thread::panicking() {
            holdfast::shutdown();
        }
    }
}

/// `quick`, unless `HOLDFAST_SIZE` is `full`, or `small` for valgrind.
pub fn size(quick: usize, full: usize) -> usize {
    match env::var("HOLDFAST_SIZE").as_deref() {
        Ok("full") => full,
        Ok("small") => (quick / 20).max(1),
        _ => quick,
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "waited in vain");
        thread::yield_now();
    }
}

/// Runs `body` on a thread of its own, so that a deadlock fails the test and doesn't hang it.
#[track_caller]
pub fn ends(body: impl FnOnce() + Send + 'static) {
    let (done, finished) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _done = done;
        body();
    });
    let outcome = finished.recv_timeout(Duration::from_secs(120));
    assert_ne!(
        outcome,
        Err(mpsc::RecvTimeoutError::Timeout),
        "it never ended"
    );
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Runs `body` while another thread collects without a break.
pub fn while_collecting<R>(body: impl FnOnce() -> R) -> R {
    struct Stop<'flag>(&'flag AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                holdfast::collect_cycles();
            }
        });
        let _stop = Stop(&stop);
        body()
    })
}

/// Counts the [`Life`]s that it gave out and that haven't been dropped.
#[derive(Clone, Default)]
pub struct Census(Arc<AtomicUsize>);

impl Census {
    pub fn life(&self) -> Life {
        self.0.fetch_add(1, SeqCst);
        Life(self.clone())
    }

    pub fn alive(&self) -> usize {
        self.0.load(SeqCst)
    }

    pub fn node(&self) -> Cc<Node> {
        Cc::new(Node {
            edges: Mutex::default(),
            life: self.life(),
        })
    }

    /// The first node of a ring.
    pub fn ring(&self, length: usize) -> Cc<Node> {
        let last = self.node();
        let first = self.chain(length - 1, last.clone());
        last.link(&first);
        first
    }

    /// The first of `length` nodes that lead to `end`.
    pub fn chain(&self, length: usize, end: Cc<Node>) -> Cc<Node> {
        (0..length).fold(end, |next, _| {
            let node = self.node();
            *node.edges.lock() = vec![next];
            node
        })
    }
}

pub struct Life(Census);

impl Drop for Life {
    fn drop(&mut self) {
        let before = self.0.0.fetch_sub(1, SeqCst);
        assert!(before > 0, "dropped twice");
    }
}

#[derive(Trace)]
pub struct Node {
    pub edges: Mutex<Vec<Cc<Node>>>,
    #[trace(skip)]
    pub life: Life,
}

impl Node {
    pub fn link(&self, target: &Cc<Self>) {
        self.edges.lock().push(target.clone());
    }

    pub fn next(&self) -> Cc<Self> {
        self.edges.lock()[0].clone()
    }
}

pub struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

impl OnDrop {
    pub fn new(hook: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(hook)))
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// A node that runs the test's code when it is finalized and when it is dropped.
#[derive(Trace)]
#[trace(finalize)]
pub struct Hooked {
    pub edges: Mutex<Vec<Cc<Hooked>>>,
    #[trace(skip)]
    on_finalize: Box<dyn Fn(&Hooked) + Send + Sync>,
    #[trace(skip)]
    on_drop: OnDrop,
    #[trace(skip)]
    life: Life,
}

impl Hooked {
    pub fn new(
        census: &Census,
        on_finalize: impl Fn(&Self) + Send + Sync + 'static,
        on_drop: impl FnOnce() + Send + Sync + 'static,
    ) -> Cc<Self> {
        Cc::new(Self {
            edges: Mutex::default(),
            on_finalize: Box::new(on_finalize),
            on_drop: OnDrop::new(on_drop),
            life: census.life(),
        })
    }

    /// Joins `length` new nodes in a ring, and returns them.
    pub fn ring(length: usize, make: impl FnMut(usize) -> Cc<Self>) -> Vec<Cc<Self>> {
        let nodes: Vec<_> = (0..length).map(make).collect();
        for (index, node) in nodes.iter().enumerate() {
            node.edges.lock().push(nodes[(index + 1) % length].clone());
        }
        nodes
    }

    pub fn next(&self) -> Cc<Self> {
        self.edges.lock()[0].clone()
    }
}

impl Finalize for Hooked {
    fn finalize(&self) {
        (self.on_finalize)(self);
    }
}

/// Unwinds without printing.
pub fn fail() {
    std::panic::resume_unwind(Box::new("a test's own panic"));
}

/// Makes `pointer`'s object a candidate.
pub fn nominate<T>(pointer: &Cc<T>) {
    drop(pointer.clone());
}

/// Runs `scenario` once for each place where a collection can be interrupted. The scenario calls
/// `advance` to take the collection there.
pub fn at_every_step(mut scenario: impl FnMut(&mut dyn FnMut())) {
    for steps in 0.. {
        let mut unfinished = true;
        scenario(&mut || unfinished = (0..steps).all(|_| holdfast::collect_step(1)));
        holdfast::collect_cycles();
        if !unfinished {
            assert!(steps > 4, "the scenario gave the collector nothing to do");
            return;
        }
    }
}

/// Finishes the collection under way.
pub fn finish() {
    while holdfast::collect_step(64) {}
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }
}

/// Leaves `object` to a dead cycle, whose finalizer hands it back during a collection.
pub fn resurrect(census: &Census, object: Cc<Hooked>) -> Cc<Hooked> {
    let haven = Arc::new(Mutex::new(None));
    let inbox = haven.clone();
    let rescue = move |me: &Hooked| *inbox.lock() = me.edges.lock().pop();
    let rescuer = Hooked::new(census, rescue, || ());
    rescuer.edges.lock().extend([rescuer.clone(), object]);
    drop(rescuer);
    holdfast::collect_cycles();
    haven.lock().take().unwrap()
}
