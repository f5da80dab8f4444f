//! A bounded buffer on a `Monitor`. Its jobs point back at it, so one that is left behind makes a cycle.

use std::collections::VecDeque;
use std::thread;

use holdfast::sync::Monitor;
use holdfast::{Cc, Trace};

#[derive(Trace)]
struct Buffer<T> {
    items: Monitor<VecDeque<T>>,
    capacity: usize,
}

impl<T> Buffer<T> {
    fn put(&self, item: T) {
        let has_room = |items: &mut VecDeque<T>| items.len() < self.capacity;
        self.items.lock().wait_until(has_room).push_back(item);
        self.items.notify_all();
    }

    fn take(&self) -> T {
        let item = self
            .items
            .lock()
            .wait_until(|items| !items.is_empty())
            .pop_front();
        self.items.notify_all();
        item.expect("it wasn't empty")
    }
}

#[derive(Trace)]
struct Job {
    number: u32,
    origin: Cc<Buffer<Job>>,
}

/// Also run by the tests.
pub fn main() {
    let buffer = Cc::new(Buffer {
        items: Monitor::default(),
        capacity: 4,
    });
    let sum: u32 = thread::scope(|scope| {
        scope.spawn(|| {
            for number in 1..=1001 {
                buffer.put(Job {
                    number,
                    origin: buffer.clone(),
                });
            }
        });
        let work = || (0..500).map(|_| buffer.take().number).sum::<u32>();
        let workers = [scope.spawn(work), scope.spawn(work)];
        workers.into_iter().map(|it| it.join().unwrap()).sum()
    });
    println!("the first thousand jobs add up to {sum}");
    assert_eq!(sum, 500_500);

    drop(buffer);
    assert_eq!(holdfast::shutdown().live_objects, 0);
}
