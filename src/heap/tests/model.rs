//! Seeded random calls, against a plain map of counts.
//!
//! The contract leaves open which due object goes next, so the model follows the heap there. It
//! checks that each one was due, and that the heap stopped only at the limit or with none left.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

struct Node {
    object: Object,
    count: usize,
    /// How much of the count is the test's own.
    held: usize,
    children: Vec<usize>,
    is_logged: bool,
}

#[derive(Default)]
struct Model {
    nodes: BTreeMap<usize, Node>,
    /// Released to zero, and not yet freed.
    due: BTreeSet<usize>,
}

impl Model {
    fn pick(&self, random: &mut fastrand::Rng) -> Option<usize> {
        let usable = self.nodes.keys().filter(|name| !self.due.contains(name));
        random.choice(usable.copied().collect::<Vec<_>>())
    }

    fn node(&mut self, name: usize) -> &mut Node {
        self.nodes.get_mut(&name).expect("it was freed too soon")
    }

    fn retain(&mut self, name: usize) -> Object {
        self.node(name).count += 1;
        retained(self.node(name).object)
    }

    fn release(&mut self, name: usize) {
        self.node(name).count -= 1;
        if self.node(name).count == 0 {
            self.due.insert(name);
        }
    }

    /// Follows one call, which had to free `allowance` objects if that many were due. `new` is what
    /// it allocated, perhaps at an address that it had just freed.
    fn follow(&mut self, it: &Fixture, allowance: usize, new: Option<Object>) {
        let is_gone = |object: Object| {
            let found = it.heap.directory.find(object.address().addr(), |_| true);
            found.is_none() || found == new
        };
        let (mut freed, mut logged) = (0, Vec::new());
        while let Some(&name) = (self.due.iter()).find(|name| is_gone(self.nodes[name].object)) {
            let node = self.nodes.remove(&name).unwrap();
            self.due.remove(&name);
            node.children.iter().for_each(|&child| self.release(child));
            logged.extend(node.is_logged.then_some(name));
            freed += 1;
        }
        assert!(freed == allowance || (freed < allowance && self.due.is_empty()));
        logged.sort_unstable();
        assert_eq!(it.destroyed(), logged);
        assert_eq!(it.allocated(), self.nodes.len() + new.iter().len());
        for node in self.nodes.values() {
            assert_eq!(node.object.count(), node.count);
        }
    }

    fn allocate(&mut self, it: &Fixture, name: usize, random: &mut fastrand::Rng) {
        let children: Vec<_> = (0..random.usize(..4))
            .filter_map(|_| self.pick(random))
            .collect();
        let objects: Vec<_> = children.iter().map(|&child| self.retain(child)).collect();
        let is_logged = random.bool();
        let object = match is_logged {
            true => it.object(name, move |_| objects.into_iter().for_each(release)),
            false => it.words(&objects.into_iter().map(Object::address).collect::<Vec<_>>()),
        };
        self.follow(it, it.heap.limit(), Some(object));
        let node = Node {
            object,
            count: 0,
            held: 0,
            children,
            is_logged,
        };
        self.nodes.insert(name, node);
    }

    fn step(&mut self, it: &Fixture, step: usize, random: &mut fastrand::Rng) {
        let limit = it.heap.limit();
        let Some(name) = self.pick(random) else {
            return self.allocate(it, step, random);
        };
        let object = self.node(name).object;
        let allowance = match random.u32(..100) {
            0..25 => return self.allocate(it, step, random),
            25..40 => {
                self.retain(name);
                self.node(name).held += 1;
                0
            }
            40..75 if self.node(name).held > 0 => {
                self.node(name).held -= 1;
                self.release(name);
                release(object);
                return self.follow_cascade(it, name, limit);
            }
            40..92 => {
                if self.node(name).count == 0 {
                    self.due.insert(name);
                }
                deallocate(object);
                return self.follow_cascade(it, name, limit.max(1));
            }
            92..99 => {
                let limits = [0, 1, 2, 5, usize::MAX];
                it.heap.set_limit(random.choice(limits).unwrap());
                0
            }
            _ => {
                let unretained = self.nodes.iter().filter(|(_, node)| node.count == 0);
                self.due.extend(unretained.map(|(name, _)| name));
                it.cleanup();
                usize::MAX
            }
        };
        self.follow(it, allowance, None);
    }

    /// Follows a call that may free `first` and what that releases, but nothing that was waiting.
    fn follow_cascade(&mut self, it: &Fixture, first: usize, allowance: usize) {
        let mut waiting = std::mem::take(&mut self.due);
        self.due.extend(waiting.take(&first));
        self.follow(it, allowance, None);
        self.due.append(&mut waiting);
    }
}

#[test]
fn behaves_as_a_map_of_counts() {
    for seed in 0..40 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (it, mut model) = (Fixture::new(), Model::default());
        for step in 0..400 {
            model.step(&it, step, &mut random);
        }
        it.shutdown();
        model.nodes.retain(|_, node| node.is_logged);
        assert_eq!(it.destroyed(), model.nodes.into_keys().collect::<Vec<_>>());
        assert_eq!(it.allocated(), 0);
    }
}
