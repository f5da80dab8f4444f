//! The workloads. Each returns one figure, of which less is better.

use std::hint::black_box;
use std::ops::Deref;
use std::time::{Duration, Instant};

use crate::pointers::Pointer;

/// Nanoseconds for each of the `units` that `body` does, in the median of at least five rounds and 100 ms.
fn per_unit(units: usize, mut body: impl FnMut()) -> f64 {
    let (began, mut rounds) = (Instant::now(), Vec::new());
    while rounds.len() < 5 || began.elapsed() < Duration::from_millis(100) {
        let round = Instant::now();
        body();
        rounds.push(round.elapsed());
    }
    rounds.sort();
    rounds[rounds.len() / 2].as_nanos() as f64 / units as f64
}

pub fn read<P: Deref<Target = u64>>(make: impl Fn(u64) -> P) -> f64 {
    let pointers: Vec<_> = (0..500).map(make).collect();
    per_unit(500 * 100, || {
        for _ in 0..100 {
            black_box(black_box(&pointers).iter().map(|it| **it).sum::<u64>());
        }
    })
}

pub fn clone_and_drop<P: Clone>(pointer: P) -> f64 {
    per_unit(10_000, || {
        (0..10_000).for_each(|_| drop(black_box(&pointer).clone()))
    })
}

pub fn bytes<P: for<'bytes> From<&'bytes [u8]>>() -> f64 {
    per_unit(10_000, || {
        (0..10_000).for_each(|_| drop(black_box(P::from(black_box(&[7; 200][..])))));
    })
}

fn tree<P: Pointer>(depth: u32) -> P {
    P::new(match depth {
        1 => Vec::new(),
        _ => vec![tree(depth - 1), tree(depth - 1)],
    })
}

fn tree_with_parents<P: Pointer>(depth: u32, parent: Option<&P>) -> P {
    let node = P::new(Vec::new());
    if let Some(parent) = parent {
        node.link(parent.clone());
    }
    for _ in 0..if depth > 1 { 2 } else { 0 } {
        node.link(tree_with_parents(depth - 1, Some(&node)));
    }
    node
}

/// Children come first here, and each is given its parent afterwards.
fn tree_from_leaves<P: Pointer>(depth: u32) -> P {
    if depth == 1 {
        return P::new(Vec::new());
    }
    let children: [P; 2] = [tree_from_leaves(depth - 1), tree_from_leaves(depth - 1)];
    let node = P::new(children.to_vec());
    children.iter().for_each(|child| child.link(node.clone()));
    node
}

pub fn trees_from_leaves<P: Pointer>(depth: u32) -> f64 {
    per_unit((1 << depth) - 1, || {
        drop(black_box(tree_from_leaves::<P>(depth)));
        P::collect();
    })
}

pub fn trees<P: Pointer>(depth: u32) -> f64 {
    per_unit((1 << depth) - 1, || drop(black_box(tree::<P>(depth))))
}

pub fn trees_with_parents<P: Pointer>(depth: u32) -> f64 {
    per_unit((1 << depth) - 1, || {
        drop(black_box(tree_with_parents::<P>(depth, None)));
        P::collect();
    })
}

pub fn small_cycle<P: Pointer>() -> P {
    let first = P::new(Vec::new());
    first.link(P::new(vec![first.clone()]));
    first
}

/// The slowest step in milliseconds, where a step makes and drops a cycle of two that points into a
/// live tree of 500,000 nodes with parent links, and then calls `after`.
pub fn slowest_step<P: Pointer>(mut after: impl FnMut()) -> f64 {
    let live: Vec<_> = (0..500_000).map(|_| P::new(Vec::new())).collect();
    for (index, node) in live.iter().enumerate().skip(1) {
        node.link(live[index / 2].clone());
        live[index / 2].link(node.clone());
    }
    P::collect();
    let (mut slowest, mut last) = (Duration::ZERO, Instant::now());
    for target in live.iter().cycle().take(1_500_000) {
        small_cycle::<P>().link(target.clone());
        after();
        let now = Instant::now();
        (slowest, last) = (slowest.max(now - last), now);
    }
    drop(live);
    P::collect();
    slowest.as_secs_f64() * 1e3
}

/// Nanoseconds for each object to collect one dead ring.
pub fn collect_ring<P: Pointer>(length: usize) -> f64 {
    let last = P::new(Vec::new());
    last.link((1..length).fold(last.clone(), |next, _| P::new(vec![next])));
    P::collect();
    drop(last);
    let began = Instant::now();
    P::collect();
    began.elapsed().as_nanos() as f64 / length as f64
}
