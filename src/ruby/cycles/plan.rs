//! Reduces a survey's picture to the few Arrays that mirror it.
//!
//! What leads to no wanted slot is left out, and a node with one way in joins the group before it. So
//! a tree of any size is one group, and only a wrapper or a meeting of paths starts another.

use crate::cc::Enclosure;

pub(super) enum Entry {
    Slot(u64),
    Group(usize),
}

pub(super) struct Plan {
    /// The start that each of the first groups belongs to. Other starts reach no wanted slot.
    pub(super) starts: Vec<usize>,
    /// None is empty.
    pub(super) groups: Vec<Vec<Entry>>,
}

impl Plan {
    /// `slots` has each node's slot, if it has one that is wanted.
    pub(super) fn new(found: &Enclosure, starts: usize, slots: &[Option<u64>]) -> Self {
        let ways_in = WaysIn::new(found);
        let mut is_needed = vec![false; found.len()];
        let mut pending: Vec<_> = (0..found.len()).filter(|&it| slots[it].is_some()).collect();
        while let Some(node) = pending.pop() {
            if !std::mem::replace(&mut is_needed[node], true) {
                pending.extend(ways_in.to(node));
            }
        }

        // In order, and so with the starts first.
        let heads: Vec<_> = (0..found.len())
            .filter(|&node| is_needed[node] && ways_in.to(node).len() != 1)
            .collect();
        let group = |&head| {
            let mut entries = Vec::new();
            pending.push(head);
            while let Some(node) = pending.pop() {
                entries.extend(slots[node].map(Entry::Slot));
                for target in found.targets(node).filter(|&it| is_needed[it]) {
                    match ways_in.to(target).len() {
                        1 => pending.push(target),
                        _ => entries.push(Entry::Group(heads.partition_point(|&it| it < target))),
                    }
                }
            }
            entries
        };
        Self {
            groups: heads.iter().map(group).collect(),
            starts: heads.into_iter().take_while(|&it| it < starts).collect(),
        }
    }
}

/// The edges, sorted by where they lead.
struct WaysIn {
    sources: Vec<usize>,
    /// Where each node's sources begin, and then where the last one's end.
    bounds: Vec<usize>,
}

impl WaysIn {
    fn new(found: &Enclosure) -> Self {
        let edges =
            || (0..found.len()).flat_map(|from| found.targets(from).map(move |to| (from, to)));
        let mut bounds = vec![0; found.len() + 1];
        edges().for_each(|(_, to)| bounds[to] += 1);
        (0..found.len()).for_each(|node| bounds[node + 1] += bounds[node]);
        let mut sources = vec![0; bounds[found.len()]];
        for (from, to) in edges() {
            bounds[to] -= 1;
            sources[bounds[to]] = from;
        }
        Self { sources, bounds }
    }

    fn to(&self, node: usize) -> &[usize] {
        &self.sources[self.bounds[node]..self.bounds[node + 1]]
    }
}
