//! Random changes to a graph, checked against plain reachability: freed equals unreachable, exactly.

mod cc_support;

use std::collections::BTreeSet;
use std::sync::{self, Arc};
use std::thread;

use cc_support::{Collector, OnDrop, Random, size, while_collecting};
use holdfast::sync::Mutex;
use holdfast::{Cc, Finalize, Trace, Weak, collect_cycles, collect_step};

/// The graph as numbers. Each list of edges is changed under its node's lock.
#[derive(Default)]
struct Model {
    edges: Vec<Vec<usize>>,
    alive: BTreeSet<usize>,
    finalized: BTreeSet<usize>,
    /// Nodes that finalizers resurrected.
    haven: Vec<Cc<Node>>,
    /// What a destructor found wrong. The collector would swallow its panic.
    faults: Vec<String>,
}

#[derive(Clone, Default)]
struct World(Arc<sync::Mutex<Model>>);

impl World {
    fn model(&self) -> sync::MutexGuard<'_, Model> {
        self.0.lock().unwrap_or_else(sync::PoisonError::into_inner)
    }

    fn reachable(&self, mut todo: Vec<usize>) -> BTreeSet<usize> {
        let (model, mut seen) = (self.model(), BTreeSet::new());
        todo.extend(model.haven.iter().map(|node| node.id));
        while let Some(id) = todo.pop() {
            if seen.insert(id) {
                todo.extend(model.edges[id].iter().chain(&model.edges[id + 1]));
            }
        }
        seen
    }

    fn check_exact(&self, roots: Vec<usize>, seed: usize) {
        collect_cycles();
        let reachable = self.reachable(roots);
        let model = self.model();
        assert_eq!(model.alive, reachable, "seed {seed}");
        assert_eq!(model.faults, [""; 0], "seed {seed}");
    }

    fn check_empties(&self, seed: usize) {
        loop {
            self.check_exact(Vec::new(), seed);
            let haven = std::mem::take(&mut self.model().haven);
            if haven.is_empty() {
                return;
            }
        }
    }
}

#[derive(Trace)]
struct Node {
    id: usize,
    edges: Mutex<Vec<Cc<Node>>>,
    /// A node without one takes the collector's shorter way.
    last_words: Option<Cc<LastWords>>,
    #[trace(skip)]
    _on_drop: OnDrop,
}

/// Dies with its node, and then resurrects what it was given.
#[derive(Trace)]
#[trace(finalize)]
struct LastWords {
    id: usize,
    heir: Mutex<Option<Cc<Node>>>,
    #[trace(skip)]
    world: World,
}

impl Finalize for LastWords {
    fn finalize(&self) {
        let heir = self.heir.lock().take();
        let mut model = self.world.model();
        if !model.finalized.insert(self.id) {
            model
                .faults
                .push(format!("{} was finalized twice", self.id));
        }
        model.edges[self.id].clear();
        model.haven.extend(heir);
    }
}

struct Player {
    world: World,
    random: Random,
    has_finalizers: bool,
    roots: Vec<Cc<Node>>,
    weaks: Vec<Weak<Node>>,
}

impl Player {
    fn new(world: &World, seed: usize, has_finalizers: bool) -> Self {
        let (world, random) = (world.clone(), Random(seed as u64));
        Self {
            world,
            random,
            has_finalizers,
            roots: Vec::new(),
            weaks: Vec::new(),
        }
    }

    fn root_ids(&self) -> Vec<usize> {
        self.roots.iter().map(|node| node.id).collect()
    }

    /// Ids come in pairs: a node's, and then that of its last words, whose edge counts as the node's.
    fn make(&mut self) -> Cc<Node> {
        let world = self.world.clone();
        let id = {
            let mut model = world.model();
            let id = model.edges.len();
            model.edges.extend([Vec::new(), Vec::new()]);
            model.alive.insert(id);
            id
        };
        let last_words = (self.has_finalizers && self.random.below(4) == 0).then(|| {
            Cc::new(LastWords {
                id: id + 1,
                heir: Mutex::default(),
                world: world.clone(),
            })
        });
        let on_drop = OnDrop::new(move || {
            let mut model = world.model();
            if !model.alive.remove(&id) {
                model.faults.push(format!("{id} was dropped twice"));
            }
        });
        Cc::new(Node {
            id,
            edges: Mutex::default(),
            last_words,
            _on_drop: on_drop,
        })
    }

    fn put(&self, owner: &Node, target: Cc<Node>) {
        let mut edges = owner.edges.lock();
        self.world.model().edges[owner.id].push(target.id);
        edges.push(target);
    }

    fn take(&self, owner: &Node, choice: usize) -> Option<Cc<Node>> {
        let mut edges = owner.edges.lock();
        let index = choice.checked_rem(edges.len())?;
        self.world.model().edges[owner.id].swap_remove(index);
        Some(edges.swap_remove(index))
    }

    fn play(&mut self) {
        if self.roots.is_empty() {
            let node = self.make();
            self.roots.push(node);
        }
        let [a, b] = [(); 2].map(|()| self.random.below(self.roots.len()));
        let choice = self.random.below(1 << 16);
        let (first, second) = (&self.roots[a], &self.roots[b]);
        match self
            .random
            .below(if self.roots.len() > 5 { 18 } else { 14 })
        {
            0 | 1 => {
                let node = self.make();
                self.roots.push(node);
            }
            2..=4 => self.put(first, second.clone()),
            5 => drop(self.take(first, choice)),
            6 => self
                .take(first, choice)
                .into_iter()
                .for_each(|it| self.put(second, it)),
            7 => self.roots.extend(self.take(first, choice)),
            8 => {
                let next = first.edges.lock().last().cloned();
                next.into_iter().for_each(|next| self.roots[a] = next);
            }
            9 => self.weaks.push(Cc::downgrade(first)),
            10 if !self.weaks.is_empty() => {
                let weak = self.weaks.swap_remove(choice % self.weaks.len());
                self.roots.extend(weak.upgrade());
            }
            11 if a != b => {
                let moved = self.roots.remove(a);
                self.put(&self.roots[b - usize::from(a < b)], moved);
            }
            12 => {
                if let Some(words) = &first.last_words {
                    let mut heir = words.heir.lock();
                    if heir.is_none() && !self.world.model().finalized.contains(&words.id) {
                        self.world.model().edges[words.id] = vec![second.id];
                        *heir = Some(second.clone());
                    }
                }
                let resurrected = self.world.model().haven.pop();
                self.roots.extend(resurrected);
            }
            _ => drop(Cc::try_unwrap(self.roots.swap_remove(a))),
        }
        let model = self.world.model();
        assert!(self.roots.iter().all(|node| model.alive.contains(&node.id)));
    }
}

#[test]
fn on_one_thread_with_the_collector_stopped_anywhere() {
    let _collector = Collector::manual();
    for seed in 0..size(400, 4_000) {
        let world = World::default();
        let mut player = Player::new(&world, seed, seed % 2 == 0);
        for turn in 1..=300 {
            player.play();
            for _ in 0..player.random.below(2 + seed % 8) {
                collect_step(1);
            }
            let reachable = world.reachable(player.root_ids());
            assert!(
                reachable.is_subset(&world.model().alive),
                "seed {seed}, turn {turn}"
            );
            if turn % 100 == 0 {
                world.check_exact(player.root_ids(), seed);
            }
        }
        drop(player);
        world.check_empties(seed);
    }
}

#[test]
fn on_several_threads_with_collections_going_on() {
    let _collector = Collector::eager();
    for seed in 0..size(40, 150) {
        let world = World::default();
        let mut players: Vec<_> = (0..3)
            .map(|it| Player::new(&world, 3 * seed + it, seed % 2 == 0))
            .collect();
        for _ in 0..10 {
            // Each starts from the others' nodes too, so that they work on one graph.
            let shared: Vec<_> = players
                .iter()
                .filter_map(|it| it.roots.first().cloned())
                .collect();
            players
                .iter_mut()
                .for_each(|it| it.roots.extend(shared.iter().cloned()));
            drop(shared);
            while_collecting(|| {
                thread::scope(|scope| {
                    for player in &mut players {
                        scope.spawn(|| (0..400).for_each(|_| player.play()));
                    }
                });
            });
            world.check_exact(players.iter().flat_map(Player::root_ids).collect(), seed);
        }
        drop(players);
        world.check_empties(seed);
    }
}
