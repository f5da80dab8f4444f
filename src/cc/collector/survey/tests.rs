//! Each race is played at an exact point of the survey, from the `trace` of an object put there.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{sync, thread};

use super::*;
use crate::{Cc, Trace, Weak, sync::Mutex};

/// Runs on another thread during a survey's first or second visit.
type Race = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Item {
    label: u64,
    strong: Mutex<Vec<Cc<Item>>>,
    weak: Mutex<Vec<Weak<Item>>>,
    /// How many more visits pass before the race.
    countdown: AtomicUsize,
    race: sync::Mutex<Option<Race>>,
}

// SAFETY: it visits two locks that it owns, and a race is only another thread's work.
unsafe impl Trace for Item {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        tracer.label(self.label);
        tracer.visit(&self.strong);
        tracer.visit(&self.weak);
        let is_due = |_: &mut Race| self.countdown.fetch_sub(1, Relaxed) == 0;
        let race = self.race.lock().unwrap().take_if(is_due);
        if let Some(race) = race {
            thread::spawn(race).join().unwrap();
        }
    }
}

fn items<const N: usize>() -> [Cc<Item>; N] {
    std::array::from_fn(|label| {
        Cc::new(Item {
            label: label as u64,
            ..Item::default()
        })
    })
}

fn link(from: &Item, to: &Cc<Item>) {
    from.strong.lock().push(to.clone());
}

fn labels(surveyor: Surveyor, starts: &[&Cc<Item>]) -> Vec<u64> {
    let found = surveyor.survey(starts.iter().map(|&it| it as &dyn DynTrace));
    let mut labels: Vec<_> = (0..found.len()).filter_map(|it| found.label(it)).collect();
    labels.sort_unstable();
    labels
}

fn enclosed(starts: &[&Cc<Item>]) -> Vec<u64> {
    labels(Surveyor::new(Duration::MAX).unwrap(), starts)
}

/// What is enclosed if `race` runs at the end of the survey's `visit` (0 or 1) to `at`.
fn enclosed_despite(starts: &[&Cc<Item>], at: &Item, visit: usize, race: Race) -> Vec<u64> {
    let surveyor = Surveyor::new(Duration::MAX).unwrap();
    at.countdown.store(visit, Relaxed);
    *at.race.lock().unwrap() = Some(race);
    let labels = labels(surveyor, starts);
    assert!(at.race.lock().unwrap().is_none(), "the race has run");
    labels
}

#[test]
fn encloses_what_only_the_starts_reach() {
    let [a, b, shared, outside, beyond] = items();
    for (from, to) in [
        (&a, &shared),
        (&b, &shared),
        (&shared, &a),
        (&a, &outside),
        (&outside, &beyond),
    ] {
        link(from, to);
    }
    drop((shared, beyond));
    assert_eq!(enclosed(&[&a, &b]), [0, 1, 2]);
    assert_eq!(enclosed(&[&a]), [0; 0]);
    assert_eq!(enclosed(&[&b]), [1]);
}

#[test]
fn counts_a_weak_pointer_like_a_strong_one() {
    let [parent, child, gone] = items();
    link(&parent, &child);
    (child.weak.lock()).extend([Cc::downgrade(&parent), Cc::downgrade(&gone), Weak::new()]);
    let outside = Cc::downgrade(&child);
    drop((child, gone));
    assert_eq!(enclosed(&[&parent]), [0; 0]);
    drop(outside);
    assert_eq!(enclosed(&[&parent]), [0, 1]);
}

#[test]
fn sees_a_pointer_moved_and_so_counted_twice() {
    let [a, between, b, held] = items();
    link(&a, &held);
    link(&held, &a);
    link(&held, &b);
    let kept = sync::Arc::new(sync::Mutex::new(held));
    let hand = kept.clone();
    let race = move || {
        let held = hand.lock().unwrap();
        let neighbours = held.strong.lock();
        let pointer = neighbours[0].strong.lock().pop();
        neighbours[1].strong.lock().extend(pointer);
    };
    assert_eq!(
        enclosed_despite(&[&a, &between, &b], &between, 0, Box::new(race)),
        [1]
    );
}

#[test]
fn sees_a_thread_that_hops_behind_it() {
    // The thread is at `ahead` when `behind` is checked, and gone from there when that is.
    let [behind, between] = items();
    let ahead = Cc::new(Fixed(behind.clone()));
    let landed = sync::Arc::new(sync::Mutex::new(None));
    let (at, landing) = (ahead.clone(), landed.clone());
    let race = move || *landing.lock().unwrap() = Some(at.0.clone());

    let surveyor = Surveyor::new(Duration::MAX).unwrap();
    between.countdown.store(1, Relaxed);
    *between.race.lock().unwrap() = Some(Box::new(race));
    let starts: [&dyn DynTrace; 3] = [&behind, &between, &ahead];
    let found = surveyor.survey(starts.into_iter());
    assert!(landed.lock().unwrap().is_some());
    assert!((0..found.len()).filter_map(|it| found.label(it)).eq([1]));
}

/// A pointer that a thread can follow without taking a lock.
#[derive(Trace)]
struct Fixed(Cc<Item>);

#[test]
fn takes_a_locked_object_for_alive() {
    let [a, b] = items();
    let surveyor = Surveyor::new(Duration::MAX).unwrap();
    let _locked = a.strong.lock();
    assert_eq!(labels(surveyor, &[&a, &b]), [1]);
}

#[test]
fn takes_an_object_whose_trace_panics_for_alive() {
    let [a, b] = items();
    let race = Box::new(|| panic!("in trace"));
    assert_eq!(enclosed_despite(&[&a, &b], &a, 0, race), [1]);
}

#[test]
fn lets_an_object_die_meanwhile() {
    let [owner, dying, last] = items();
    owner.weak.lock().push(Cc::downgrade(&dying));
    link(&last, &owner);
    let found = enclosed_despite(&[&owner, &last], &owner, 1, Box::new(|| drop(dying)));
    assert_eq!(found, [0, 2]);
    assert!(owner.weak.lock()[0].upgrade().is_none());
}

#[test]
fn gives_up_inside_a_lock_or_on_a_busy_collector() {
    let lock = Mutex::new(());
    assert!(
        lock.try_lock()
            .is_some_and(|_held| Surveyor::new(Duration::MAX).is_none())
    );

    let _busy = Surveyor::new(Duration::MAX).unwrap();
    assert!(
        thread::spawn(|| Surveyor::new(Duration::ZERO).is_none())
            .join()
            .unwrap()
    );
}
