//! The workloads. Each returns one figure, of which less is better.

use std::hint::black_box;
use std::ops::Deref;
use std::time::{Duration, Instant};

use crate::pointers::Pointer;

/// Nanoseconds for each of the `units` that `body` does, over at least 100 ms.
fn per_unit(units: usize, mut body: impl FnMut()) -> f64 {
    body();
    let (began, mut rounds) = (Instant::now(), 0);
    while began.elapsed() < Duration::from_millis(100) {
        body();
        rounds += 1;
    }
    began.elapsed().as_nanos() as f64 / (rounds * units) as f64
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
    per_unit(100_000, || {
        (0..100_000).for_each(|_| drop(black_box(&pointer).clone()))
    })
}

pub fn bytes<P: for<'bytes> From<&'bytes [u8]>>() -> f64 {
    per_unit(100_000, || {
        (0..100_000).for_each(|_| drop(black_box(P::from(black_box(&[7; 200][..])))));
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
/// live tree of 524,287 nodes, and then calls `after`.
pub fn slowest_step<P: Pointer>(mut after: impl FnMut()) -> f64 {
    let live = tree_with_parents::<P>(19, None);
    P::collect();
    let (mut slowest, mut last) = (Duration::ZERO, Instant::now());
    for _ in 0..1_500_000 {
        small_cycle::<P>().link(live.clone());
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
