//! `Probe::Worker`: a thread that Ruby doesn't know.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
};

use holdfast::ruby::Parcel;
use magnus::{Error, Module, RModule, Ruby, Symbol, method};

use crate::{Once, Packed};

/// How it ended, and what it has to show.
pub type Outcome = (&'static str, Option<Parcel>);

/// A request to stop.
#[derive(Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn is_asked(&self) -> bool {
        // Relaxed, here and below: the flag publishes nothing.
        self.0.load(Relaxed)
    }
}

#[magnus::wrap(class = "Probe::Worker", free_immediately)]
pub struct Worker {
    thread: Once<JoinHandle<Outcome>>,
    stop: Stop,
}

impl Worker {
    pub fn start(work: impl FnOnce(Stop) -> Outcome + Send + 'static) -> Self {
        let stop = Stop::default();
        let asked = stop.clone();
        let thread = Once::new(thread::spawn(|| work(asked)));
        Self { thread, stop }
    }

    /// It keeps the GVL while it waits, so ask `done?` first.
    fn outcome(ruby: &Ruby, this: &Self) -> (Symbol, Option<Packed>) {
        let (status, parcel) = this.thread.take().join().expect("the worker panicked");
        (
            ruby.to_symbol(status),
            parcel.map(|it| Packed(Once::new(it))),
        )
    }
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = probe.define_class("Worker", ruby.class_object())?;
    class.define_method(
        "done?",
        method!(|it: &Worker| it.thread.with(JoinHandle::is_finished), 0),
    )?;
    class.define_method(
        "stop",
        method!(|it: &Worker| it.stop.0.store(true, Relaxed), 0),
    )?;
    class.define_method("outcome", method!(Worker::outcome, 0))
}
