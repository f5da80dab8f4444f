//! Borrows a container whose Ruby object nothing else refers to, and collects meanwhile.

use std::{
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use holdfast::ruby::{Container, SharedRef, define_class};
use magnus::{Class, Error, Object, RClass, RModule, Ruby, Value, function};

/// Says when it is dropped.
struct Witness(Arc<AtomicBool>);

impl Container for Witness {}

impl Drop for Witness {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    define_class(ruby, probe, "Witness")?;
    probe.define_singleton_method("dropped_under_shared_ref?", function!(under_shared_ref, 1))?;
    probe.define_singleton_method("dropped_under_shared?", function!(under_shared, 1))?;
    probe.define_singleton_method("borrow_from_vec", function!(borrow_from_vec, 1))
}

#[inline(never)]
fn make(ruby: &Ruby, class: RClass, dropped: &Arc<AtomicBool>) -> Result<Value, Error> {
    let object = class.obj_alloc()?;
    SharedRef::initialize(ruby, &object, Witness(dropped.clone())).map(SharedRef::as_value)
}

#[inline(never)]
fn collect_under(ruby: &Ruby, witness: &Witness) {
    #[inline(never)]
    fn overwrite_stack() {
        black_box(&mut [0_u8; 32 << 10]);
    }
    overwrite_stack();
    ruby.gc_start();
    black_box(witness);
}

fn under_shared_ref(ruby: &Ruby, class: RClass) -> Result<bool, Error> {
    let dropped = Arc::default();
    let object = make(ruby, class, &dropped)?;
    collect_under(ruby, &*SharedRef::<Witness>::new(&object)?);
    Ok(dropped.load(SeqCst))
}

#[allow(deprecated)]
fn under_shared(ruby: &Ruby, class: RClass) -> Result<bool, Error> {
    #[inline(never)]
    fn convert(object: Value) -> Result<holdfast::ruby::Shared<Witness>, Error> {
        magnus::TryConvert::try_convert(object)
    }
    let dropped = Arc::default();
    let shared = convert(make(ruby, class, &dropped)?)?;
    collect_under(ruby, &shared);
    Ok(dropped.load(SeqCst))
}

fn borrow_from_vec(ruby: &Ruby, class: RClass) -> Result<(), Error> {
    let objects = black_box(vec![make(ruby, class, &Arc::default())?]);
    SharedRef::<Witness>::new(&objects[0]).map(drop)
}
