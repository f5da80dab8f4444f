//! A Rust object that holds Ruby blocks. A block that mentions its emitter makes a cycle through both
//! heaps, which is collected.

use std::collections::HashMap;

use holdfast::{
    Cc, Trace,
    ruby::{Held, Wrapper, collect_wrappers, define_wrapper_class},
    sync::Mutex,
};
use magnus::{Error, Module, Object, RModule, Ruby, Symbol, Value, block::Proc, function, method};

#[derive(Default, Trace)]
struct Emitter {
    listeners: Mutex<HashMap<String, Vec<Held<Proc>>>>,
}

fn initialize(ruby: &Ruby, object: Value) -> Result<Wrapper<Emitter>, Error> {
    Wrapper::initialize(ruby, object, Cc::default())
}

fn on(ruby: &Ruby, emitter: Wrapper<Emitter>, event: Symbol) -> Result<Wrapper<Emitter>, Error> {
    let event = event.name()?.into_owned();
    let listener = Held::new(ruby, ruby.block_proc()?)?;
    emitter
        .listeners
        .lock()
        .entry(event)
        .or_default()
        .push(listener);
    Ok(emitter)
}

fn off(emitter: Wrapper<Emitter>, event: Symbol) -> Result<Wrapper<Emitter>, Error> {
    let event = event.name()?;
    emitter.listeners.lock().remove(&*event);
    Ok(emitter)
}

fn emit(emitter: Wrapper<Emitter>, event: Symbol, payload: Value) -> Result<usize, Error> {
    let (ruby, event) = (Ruby::get_with(event), event.name()?);
    // Copied out, since Ruby must not run under the lock: a listener may call `on` or `emit`.
    let listeners = emitter
        .listeners
        .lock()
        .get(&*event)
        .cloned()
        .unwrap_or_default();
    for listener in &listeners {
        listener.get(&ruby)?.call::<_, Value>((payload,))?;
    }
    Ok(listeners.len())
}

pub fn define(ruby: &Ruby, beacon: RModule) -> Result<(), Error> {
    let class = define_wrapper_class(ruby, beacon, "Emitter")?;
    class.define_singleton_method("collect", function!(collect_wrappers, 0))?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("on", method!(on, 1))?;
    class.define_method("off", method!(off, 1))?;
    class.define_method("emit", method!(emit, 2))
}
