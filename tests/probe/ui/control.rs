//! The right way to do what each of the others gets wrong.

use holdfast::{
    GcGuard,
    ruby::{Parcel, QueueHandle, Rooted},
};
use magnus::{Error, Ruby, Value};

pub fn pop(ruby: &Ruby, queue: QueueHandle) -> Result<Value, Error> {
    let popper = std::thread::spawn(move || queue.pop().unwrap());
    popper.join().unwrap().into_value(ruby)
}

pub fn keep(ruby: &Ruby, guard: &GcGuard, value: Value) -> Result<(), Error> {
    let kept = (Rooted::new(ruby, value)?, Parcel::from_value(ruby, value)?);
    let kept = guard.acquire_as_consumer(|| kept);
    let kept = guard.acquire_as_gc(|| kept);
    std::thread::spawn(move || drop(kept));
    Ok(())
}
