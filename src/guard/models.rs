//! loom's schedules of the collector's attempt, and of a marker that lets consumers in.

use std::sync::Arc;

use loom::{cell::UnsafeCell, sync::Mutex};

use super::GcGuard;
use crate::models::{model, spawn};

/// loom fails a model in which the cell is written unordered with another access.
type Watched = (GcGuard, UnsafeCell<()>, Mutex<()>);

fn read((guard, cell, _): &Watched) {
    guard.consume(|| cell.with(|_| ()));
}

fn write((guard, cell, _): &Watched) {
    guard.mark(|| cell.with_mut(|_| ()));
}

#[test]
fn loom_an_attempt_to_mark_overlaps_nobody() {
    model(3, || {
        let watched = Arc::new(Watched::default());
        let other = spawn(&watched, |watched| (read(watched), write(watched)));
        watched.0.try_mark(|| watched.1.with_mut(|_| ()));
        other.join().unwrap();
    });
}

#[test]
fn loom_a_consumer_enters_again_past_a_waiting_marker() {
    model(3, || {
        let watched = Arc::new(Watched::default());
        let marker = spawn(&watched, write);
        watched.0.consume(|| read(&watched));
        marker.join().unwrap();
    });
}

#[test]
fn loom_a_waiting_marker_lets_in_the_holder_of_a_lock_that_a_consumer_wants() {
    model(2, || {
        let watched = Arc::new(Watched::default());
        let held = watched.2.lock().unwrap();
        let consumer = spawn(&watched, |(guard, _, lock)| {
            guard.consume(|| drop(lock.lock()))
        });
        let marker = spawn(&watched, write);
        read(&watched);
        drop(held);
        consumer.join().unwrap();
        marker.join().unwrap();
    });
}
