//! A container whose callbacks from Ruby's GC ask for a collection of cycles.
#![allow(deprecated, reason = "this keeps `Shared` tested")]

use std::{
    cell::Cell,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use holdfast::{
    Cc, Trace,
    ruby::{Container, Marker, Shared, define_class},
    sync::Mutex,
};
use magnus::{Error, Module, Object, RModule, Ruby, Value, function, method};

static CALLBACKS: AtomicUsize = AtomicUsize::new(0);
static DROPS_IN_CALLBACKS: AtomicUsize = AtomicUsize::new(0);
thread_local!(static IN_CALLBACK: Cell<bool> = const { Cell::new(false) });

struct Witness;

impl Drop for Witness {
    fn drop(&mut self) {
        DROPS_IN_CALLBACKS.fetch_add(IN_CALLBACK.get().into(), Relaxed);
    }
}

#[derive(Trace)]
struct Ring(Mutex<Option<Cc<Ring>>>, #[trace(skip)] Witness);

fn litter_and_collect() {
    let ring = Cc::new(Ring(Mutex::new(None), Witness));
    *ring.0.lock() = Some(ring.clone());
    drop(ring);
    IN_CALLBACK.set(true);
    holdfast::collect_cycles();
    IN_CALLBACK.set(false);
    CALLBACKS.fetch_add(1, Relaxed);
}

struct Tidy;

impl Container for Tidy {
    fn mark(&self, _: &mut Marker) {
        litter_and_collect();
    }
}

impl Drop for Tidy {
    fn drop(&mut self) {
        litter_and_collect();
    }
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = define_class(ruby, probe, "Tidy")?;
    class.define_private_method("initialize", method!(initialize_tidy, 0))?;
    class.define_singleton_method("counts", function!(counts, 0))
}

fn initialize_tidy(ruby: &Ruby, object: Value) -> Result<Shared<Tidy>, Error> {
    Shared::initialize(ruby, object, Tidy)
}

fn counts() -> (usize, usize) {
    (CALLBACKS.load(Relaxed), DROPS_IN_CALLBACKS.load(Relaxed))
}
