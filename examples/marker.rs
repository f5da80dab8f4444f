//! Ten threads pop while one pushes 1..=N and a marker keeps taking the guard.
//!
//! It checks that no consumer is inside while the marker is, and that each number arrives once.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
};

use crossbeam_queue::SegQueue;
use holdfast::GcGuard;

const N: usize = 200_000;

/// A queue of your own behind a guard. `inside` is here only to be checked.
#[derive(Default)]
struct Watched {
    guard: GcGuard,
    items: SegQueue<usize>,
    inside: AtomicUsize,
}

impl Watched {
    fn consume<R>(&self, work: impl FnOnce(&SegQueue<usize>) -> R + Send) -> R {
        self.guard.acquire_as_consumer(|| {
            self.inside.fetch_add(1, SeqCst);
            let result = work(&self.items);
            self.inside.fetch_sub(1, SeqCst);
            result
        })
    }

    /// Whether the queue stood still, with nobody inside, for as long as we looked.
    fn mark(&self) -> bool {
        self.guard.acquire_as_gc(|| {
            let len = self.items.len();
            (0..100).all(|_| self.inside.load(SeqCst) == 0 && self.items.len() == len)
        })
    }

    fn pop_until(&self, all_pushed: &AtomicBool) -> Vec<usize> {
        let mut popped = Vec::new();
        loop {
            let last_chance = all_pushed.load(SeqCst);
            match self.consume(SegQueue::pop) {
                Some(number) => popped.push(number),
                None if last_chance => return popped,
                None => thread::yield_now(),
            }
        }
    }
}

fn main() {
    let (queue, all_pushed, marks) = (
        Watched::default(),
        AtomicBool::new(false),
        AtomicUsize::new(0),
    );
    let mut intrusions = 0;
    let mut popped: Vec<usize> = thread::scope(|scope| {
        let poppers: Vec<_> = (0..10)
            .map(|_| scope.spawn(|| queue.pop_until(&all_pushed)))
            .collect();
        scope.spawn(|| {
            for number in 1..=N {
                queue.consume(|items| items.push(number));
                // Keeps the marker's turns spread over the whole run.
                while marks.load(SeqCst) < number / 2000 {
                    thread::yield_now();
                }
            }
            all_pushed.store(true, SeqCst);
        });
        while !poppers.iter().all(|popper| popper.is_finished()) {
            intrusions += usize::from(!queue.mark());
            marks.fetch_add(1, SeqCst);
        }
        poppers
            .into_iter()
            .flat_map(|popper| popper.join().unwrap())
            .collect()
    });
    assert_eq!(intrusions, 0, "a consumer was inside with the marker");
    popped.sort_unstable();
    assert!(popped.into_iter().eq(1..=N), "a number was lost or doubled");
    println!(
        "1..={N} each popped once, through {} marks",
        marks.into_inner()
    );
}

#[test]
fn pops_exactly_one_to_n_beside_a_marker() {
    main();
}
