// Stands in for the holdfast gem in the crate's examples, which run in a Ruby that has no gem to load.
// The containers and the table are the gem's own. Each class has only the methods that examples call.

use holdfast::ruby::{
    Atom, Container, Counter, Future, Queue, SharedRef, Timeout, Transfer, define_class, method,
};
use magnus::{Error, Module, Ruby, Value};

pub fn load(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    holdfast::ruby::publish_table(ruby)?;
    let holdfast = ruby.define_module("Holdfast")?;

    let queue = define_class(ruby, holdfast, "Queue")?;
    queue.define_method("initialize", method!(|it| fill(it, Queue::unbounded()), 0))?;
    queue.define_method("<<", method!(push, 1))?;
    queue.define_method("pop", method!(pop, 0))?;
    let sized = method!(|it, max| fill(it, Queue::bounded(max)), 1);
    (holdfast.define_class("SizedQueue", queue)?).define_method("initialize", sized)?;
    let ranked = method!(|it| fill(it, Queue::with_priorities()), 0);
    (holdfast.define_class("PriorityQueue", queue)?).define_method("initialize", ranked)?;

    let counter = define_class(ruby, holdfast, "Counter")?;
    counter.define_method("initialize", method!(|it| fill(it, Counter::new(0)), 0))?;
    counter.define_method("value", method!(|it: SharedRef<Counter>| it.get(), 0))?;

    let atom = define_class(ruby, holdfast, "Atom")?;
    atom.define_method("initialize", method!(fill_atom, 1))?;
    atom.define_method("value", method!(|it: SharedRef<Atom>| it.get(), 0))?;

    let future = define_class(ruby, holdfast, "Future")?;
    future.define_method("fulfill", method!(fulfill, 1))?;
    future.define_method("value", method!(value, 0))
}

fn fill(object: Value, container: impl Container) -> Result<(), Error> {
    SharedRef::initialize(&Ruby::get_with(object), &object, container).map(drop)
}

fn fill_atom(ruby: &Ruby, object: Value, value: Value) -> Result<Value, Error> {
    SharedRef::initialize(ruby, &object, Atom::new())?.set(ruby, value)
}

fn push(ruby: &Ruby, queue: SharedRef<Queue>, item: Value) -> Result<bool, Error> {
    queue.push(ruby, item, Transfer::Copy, Timeout::NONE)
}

fn pop(ruby: &Ruby, queue: SharedRef<Queue>) -> Result<Option<Value>, Error> {
    Ok(queue.pop(ruby, Timeout::NONE)?.ok())
}

fn fulfill(ruby: &Ruby, future: SharedRef<Future>, value: Value) -> Result<bool, Error> {
    future.fulfill(ruby, value, Transfer::Copy)
}

fn value(ruby: &Ruby, future: SharedRef<Future>) -> Result<Value, Error> {
    future.value(ruby, Timeout::NONE)
}
