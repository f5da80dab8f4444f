//! Lets Ruby drive the API for native threads, one call at a time or under load.

#![allow(missing_docs, reason = "magnus exports `Init_probe` without any")]

mod awaiting;
mod blocks;
mod borrows;
mod callbacks;
mod cycles;
mod handles;
mod load;
mod mailbox;
mod stack;
mod switching;
mod tasks;
mod worker;

use std::{sync::Mutex, thread, time::Duration};

use holdfast::{
    containers::{PopError, PushError},
    ruby::{Parcel, QueueHandle, Rooted},
};
use magnus::{Error, Module, Object, RString, Ruby, Value, function, method};
use worker::Worker;

/// What a wrapper holds until it is used up.
struct Once<T>(Mutex<Option<T>>);

impl<T: Send> Once<T> {
    fn new(value: T) -> Self {
        Self(Mutex::new(Some(value)))
    }

    fn take(&self) -> T {
        self.0.lock().unwrap().take().expect("it is used up")
    }

    fn with<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(self.0.lock().unwrap().as_ref().expect("it is used up"))
    }

    fn drop_on_native_thread(&self) {
        let value = self.take();
        thread::scope(|scope| _ = scope.spawn(|| drop(value)));
    }
}

#[magnus::wrap(class = "Probe::Handle", free_immediately)]
struct Handle(Once<QueueHandle>);

impl Handle {
    fn queue(&self) -> QueueHandle {
        self.0.with(QueueHandle::clone)
    }

    fn push(&self, parcel: &Packed, seconds: Option<f64>) -> Worker {
        let (queue, parcel) = (self.queue(), parcel.0.take());
        Worker::start(move |_| {
            let pushed = match seconds.map(Duration::from_secs_f64) {
                None => queue.push(parcel),
                Some(Duration::ZERO) => queue.try_push(parcel),
                Some(timeout) => queue.push_timeout(parcel, timeout),
            };
            match pushed {
                Ok(()) => ("ok", None),
                Err(PushError::Full(parcel)) => ("full", Some(parcel)),
                Err(PushError::Closed(parcel)) => ("closed", Some(parcel)),
            }
        })
    }

    fn pop(&self, seconds: Option<f64>) -> Worker {
        let queue = self.queue();
        Worker::start(move |_| {
            let popped = match seconds.map(Duration::from_secs_f64) {
                None => queue.pop().ok_or(PopError::Closed),
                Some(Duration::ZERO) => queue.try_pop(),
                Some(timeout) => queue.pop_timeout(timeout),
            };
            match popped {
                Ok(parcel) => ("ok", Some(parcel)),
                Err(PopError::Empty) => ("empty", None),
                Err(PopError::Closed) => ("closed", None),
            }
        })
    }
}

#[magnus::wrap(class = "Probe::Parcel", free_immediately)]
struct Packed(Once<Parcel>);

impl Packed {
    fn from_bytes(ruby: &Ruby, bytes: RString) -> Result<Self, Error> {
        // SAFETY: the bytes are copied at once.
        let parcel = Parcel::from_bytes(unsafe { bytes.as_slice() }.to_vec());
        Ok(Self(Once::new(parcel.map_err(|it| refused(ruby, it))?)))
    }

    fn from_value(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        Ok(Self(Once::new(Parcel::from_value(ruby, value)?)))
    }

    fn bytes(ruby: &Ruby, this: &Self) -> Result<RString, Error> {
        let bytes = this.0.with(|parcel| parcel.as_bytes().map(<[u8]>::to_vec));
        Ok(ruby.str_from_slice(&bytes.map_err(|it| refused(ruby, it))?))
    }
}

fn refused(ruby: &Ruby, error: holdfast::ruby::ParcelError) -> Error {
    Error::new(ruby.exception_arg_error(), error.to_string())
}

#[magnus::wrap(class = "Probe::Root", free_immediately, frozen_shareable)]
struct Root(Once<Rooted<Value>>);

impl Root {
    fn new(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        Ok(Self(Once::new(Rooted::new(ruby, value)?)))
    }

    fn get(ruby: &Ruby, this: &Self) -> Result<Value, Error> {
        this.0.with(Rooted::clone).get(ruby)
    }
}

#[magnus::init(name = "probe")]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    let probe = ruby.define_module("Probe")?;

    let class = probe.define_class("Handle", ruby.class_object())?;
    class.define_singleton_method("new", function!(|it| Handle(Once::new(it)), 1))?;
    class.define_method("push", method!(Handle::push, 2))?;
    class.define_method("pop", method!(Handle::pop, 1))?;
    class.define_method(
        "pop_with_gvl",
        method!(|it: &Handle| it.queue().pop().is_some(), 0),
    )?;
    class.define_method("close", method!(|it: &Handle| it.queue().close(), 0))?;
    class.define_method(
        "release",
        method!(|it: &Handle| it.0.drop_on_native_thread(), 0),
    )?;

    let class = probe.define_class("Parcel", ruby.class_object())?;
    class.define_singleton_method("from_bytes", function!(Packed::from_bytes, 1))?;
    class.define_singleton_method("from_value", function!(Packed::from_value, 1))?;
    class.define_method("bytes", method!(Packed::bytes, 0))?;
    class.define_method(
        "value",
        method!(|ruby: &Ruby, it: &Packed| it.0.take().into_value(ruby), 0),
    )?;
    class.define_method(
        "release",
        method!(|it: &Packed| it.0.drop_on_native_thread(), 0),
    )?;

    let class = probe.define_class("Root", ruby.class_object())?;
    class.define_singleton_method("new", function!(Root::new, 1))?;
    class.define_method("get", method!(Root::get, 0))?;
    class.define_method(
        "release",
        method!(|it: &Root| it.0.drop_on_native_thread(), 0),
    )?;

    awaiting::define(probe)?;
    handles::define(ruby, probe)?;
    tasks::define(ruby, probe)?;
    callbacks::define(ruby, probe)?;
    switching::define(ruby, probe)?;
    cycles::define(ruby, probe)?;
    blocks::define(ruby, probe)?;
    borrows::define(ruby, probe)?;
    stack::define(ruby, probe)?;
    worker::define(ruby, probe)?;
    load::define(probe)
}
