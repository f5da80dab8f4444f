//! The moved-pointer trap, for anything that holds pointers and can change through `&self`.

use std::thread;

use holdfast::{Cc, Trace};

use crate::cc_support::{Census, Life, at_every_step, finish, nominate, size, while_collecting};

/// A kind of lock or container.
pub trait Holder: 'static {
    type Of<T: Trace + Send + Sync>: Trace + Send + Sync;

    fn new<T: Trace + Send + Sync>() -> Self::Of<T>;
    fn put<T: Trace + Send + Sync>(holder: &Self::Of<T>, item: T);
    fn take<T: Trace + Send + Sync>(holder: &Self::Of<T>) -> Option<T>;
}

/// Holds its sides without a lock, so that reaching them leaves no mark on it.
pub struct Hub<H: Holder> {
    sides: [Cc<H::Of<Cc<Self>>>; 2],
    _life: Life,
}

// SAFETY: visits one field, which it owns and never changes.
unsafe impl<H: Holder> Trace for Hub<H> {
    fn trace(&self, tracer: &mut holdfast::Tracer<'_>) {
        tracer.visit(&self.sides);
    }
}

/// The stack holds the hub, the hub holds two sides, and side `start` holds the hub.
fn hub<H: Holder>(census: &Census, start: usize) -> Cc<Hub<H>> {
    let sides = [Cc::new(H::new()), Cc::new(H::new())];
    let hub = Cc::new(Hub::<H> {
        sides,
        _life: census.life(),
    });
    H::put(&hub.sides[start], hub.clone());
    nominate(&hub);
    hub
}

fn shift<H: Holder>(hub: &Hub<H>, from: usize) {
    if let Some(pointer) = H::take(&hub.sides[from]) {
        H::put(&hub.sides[1 - from], pointer);
    }
}

/// A move between the traces of the two sides shows the hub twice, which is its whole count.
pub fn survives_a_move_at_every_step<H: Holder>() {
    let census = Census::default();
    for from in 0..2 {
        at_every_step(|advance| {
            let hub = hub::<H>(&census, from);
            advance();
            shift(&hub, from);
            finish();
            assert_eq!(census.alive(), 1, "a live object was freed");
            drop(hub);
            holdfast::collect_cycles();
            assert_eq!(census.alive(), 0);
        });
    }
}

pub fn survives_moves_by_threads<H: Holder>() {
    let census = Census::default();
    let hub = hub::<H>(&census, 0);
    while_collecting(|| {
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    for round in 0..size(50_000, 1_000_000) {
                        if round % 64 == 0 {
                            nominate(&hub);
                        }
                        shift(&hub, round % 2);
                        assert_eq!(census.alive(), 1, "a live object was freed");
                    }
                });
            }
        });
    });
    drop(hub);
    holdfast::collect_cycles();
    assert_eq!(census.alive(), 0);
}
