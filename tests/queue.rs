//! `containers::Queue` from plain Rust.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use holdfast::containers::{PopError, PushError, Queue};

fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

fn contents(queue: &Queue<u32>) -> Vec<u32> {
    let mut items = Vec::new();
    queue.for_each(|&item| items.push(item));
    items
}

#[test]
fn each_item_arrives_once_and_in_its_producers_order() {
    for (queue, each) in [
        (Queue::unbounded(), 50_000),
        (Queue::bounded(1), 1000),
        (Queue::bounded(100), 20_000),
    ] {
        let queue: &Queue<(usize, u32)> = &queue;
        let popped: Vec<Vec<_>> = thread::scope(|scope| {
            let consumers: Vec<_> = (0..4)
                .map(|_| scope.spawn(|| std::iter::from_fn(|| queue.pop()).collect()))
                .collect();
            let producers: Vec<_> = (0..4)
                .map(|id| scope.spawn(move || (0..each).for_each(|n| queue.push((id, n)).unwrap())))
                .collect();
            while !producers.iter().all(|producer| producer.is_finished()) {
                let mut seen = 0;
                queue.for_each(|_| seen += 1);
                assert!(seen.max(queue.len()) <= queue.max().unwrap_or(usize::MAX));
                thread::yield_now();
            }
            queue.close();
            consumers
                .into_iter()
                .map(|consumer| consumer.join().unwrap())
                .collect()
        });
        for (items, id) in popped
            .iter()
            .flat_map(|items| (0..4).map(move |id| (items, id)))
        {
            assert!(items.iter().filter(|item| item.0 == id).is_sorted());
        }
        let mut all = popped.concat();
        all.sort_unstable();
        assert!(
            all.into_iter()
                .eq((0..4).flat_map(|id| (0..each).map(move |n| (id, n))))
        );
    }
}

#[test]
fn close_wakes_both_sides() {
    let (empty, full) = (Queue::<u32>::unbounded(), Queue::bounded(1));
    full.push(1).unwrap();
    thread::scope(|scope| {
        let (popper, pusher) = (scope.spawn(|| empty.pop()), scope.spawn(|| full.push(2)));
        wait_until(|| empty.num_waiting() == 1 && full.num_waiting() == 1);
        empty.close();
        full.close();
        assert_eq!(
            (popper.join().unwrap(), pusher.join().unwrap()),
            (None, Err(PushError::Closed(2)))
        );
    });
    assert_eq!(
        (full.try_pop(), full.try_pop(), full.num_waiting()),
        (Ok(1), Err(PopError::Closed), 0)
    );
}

#[test]
fn a_higher_bound_and_clear_each_wake_a_pusher() {
    let makers_of_room: [fn(&Queue<u32>); 2] = [|queue| queue.set_max(2), Queue::clear];
    for make_room in makers_of_room {
        let queue = Queue::bounded(1);
        queue.push(1).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| queue.push(2).unwrap());
            wait_until(|| queue.num_waiting() == 1);
            make_room(&queue);
        });
        assert_eq!(contents(&queue).last(), Some(&2));
    }
}

#[test]
fn a_timed_wait_lasts_at_least_its_timeout() {
    let (queue, timeout, start) = (Queue::bounded(1), Duration::from_millis(20), Instant::now());
    assert_eq!(queue.pop_timeout(timeout), Err(PopError::Empty));
    assert_eq!(queue.push_timeout(1, Duration::MAX), Ok(()));
    assert_eq!(queue.push_timeout(2, timeout), Err(PushError::Full(2)));
    assert!(start.elapsed() >= 2 * timeout);
}

#[test]
fn a_wait_that_times_out_leaves_no_trace_in_errno() {
    let (timeout, timed_out) = (Duration::from_millis(5), Some(libc::ETIMEDOUT));
    assert!(Queue::<()>::unbounded().pop_timeout(timeout).is_err());
    assert_ne!(std::io::Error::last_os_error().raw_os_error(), timed_out);
    let monitor = holdfast::sync::Monitor::new(());
    drop(monitor.lock().wait_until_timeout(timeout, |()| false));
    assert_ne!(std::io::Error::last_os_error().raw_os_error(), timed_out);
}

#[test]
fn a_panic_in_for_each_loses_and_reorders_nothing() {
    let queue = Queue::unbounded();
    (0..100).for_each(|n| queue.push(n).unwrap());
    assert!(catch_unwind(AssertUnwindSafe(|| queue.for_each(|&n| assert_ne!(n, 20)))).is_err());
    assert!(contents(&queue).into_iter().eq(0..100));
}

#[test]
fn clear_and_drop_release_every_item() {
    let (queue, item) = (Queue::bounded(1 << 40), Arc::new(()));
    let fill = |queue: &Queue<_>| (0..5000).for_each(|_| queue.push(item.clone()).unwrap());
    fill(&queue);
    queue.clear();
    assert_eq!(Arc::strong_count(&item), 1);
    fill(&queue);
    drop(queue);
    assert_eq!(Arc::strong_count(&item), 1);
}

#[test]
fn a_forked_child_has_a_working_queue_and_no_waiters() {
    let (busy, idle, stop) = (
        Queue::bounded(8),
        Queue::<u32>::unbounded(),
        AtomicBool::new(false),
    );
    let child_is_well = || {
        while busy.try_pop().is_ok() {}
        let refilled = (0..8).all(|n| busy.try_push(n).is_ok());
        refilled && contents(&busy).len() == 8 && busy.num_waiting() + idle.num_waiting() == 0
    };
    let statuses: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| idle.pop());
        for _ in 0..2 {
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    _ = (
                        busy.try_push(1),
                        busy.try_pop(),
                        busy.len(),
                        contents(&busy),
                    );
                }
            });
        }
        wait_until(|| idle.num_waiting() == 1);
        // SAFETY: the child uses only the queues and the allocator, and then exits at once.
        let statuses = (0..50).map(|_| unsafe {
            let (child, mut status) = (libc::fork(), -1);
            if child == 0 {
                libc::alarm(20);
                libc::_exit(i32::from(!child_is_well()));
            }
            libc::waitpid(child, &mut status, 0);
            status
        });
        let statuses = statuses.take_while(|&status| status == 0).collect();
        stop.store(true, SeqCst);
        idle.close();
        statuses
    });
    assert_eq!(statuses.len(), 50);
}
