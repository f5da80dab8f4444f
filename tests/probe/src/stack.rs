//! `Probe::Stack`: a structure of another gem's own, and `Probe::Inbox`: a container in its class.
#![allow(deprecated, reason = "this keeps `Shared` tested")]

use std::thread;

use holdfast::ruby::{Queue, Shared, Stored, Structure, Timeout, Transfer, define_class};
use magnus::{Error, Module, RModule, Ruby, Value, method};

type Stack = Shared<Structure<Vec<Stored>>>;

fn initialize(ruby: &Ruby, object: Value) -> Result<Stack, Error> {
    Stack::initialize(ruby, object, Structure::new(Vec::new()))
}

fn push(ruby: &Ruby, stack: Stack, value: Value) -> Result<Stack, Error> {
    let item = stack.store(ruby, value)?;
    stack.write(|items| items.push(item));
    Ok(stack)
}

fn pop(ruby: &Ruby, stack: Stack, timeout: Timeout) -> Result<Option<Value>, Error> {
    let item = stack.wait_for(ruby, timeout, Vec::pop)?;
    item.map(|item| stack.load(ruby, &item)).transpose()
}

/// Has a native thread move the items about, and drop copies of them, until the stack is empty.
fn stir(stack: Stack) {
    let guarded = stack.guarded();
    thread::spawn(move || {
        while let Some(_copy) = guarded.write(|items| {
            items.reverse();
            items.last().cloned()
        }) {
            thread::yield_now();
        }
    });
}

fn load_top_of(ruby: &Ruby, stack: Stack, other: Stack) -> Result<Option<Value>, Error> {
    let item = other.read(|items| items.last().cloned());
    item.map(|item| stack.load(ruby, &item)).transpose()
}

pub(crate) fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = define_class(ruby, probe, "Stack")?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("push", method!(push, 1))?;
    class.define_method("pop", method!(pop, 1))?;
    class.define_method("stir", method!(stir, 0))?;
    class.define_method("load_top_of", method!(load_top_of, 1))?;
    class.define_method("size", method!(|it: Stack| it.read(Vec::len), 0))?;
    class.define_method("clear", method!(|it: Stack| it.write(Vec::clear), 0))?;
    class.define_method("num_waiting", method!(|it: Stack| it.num_waiting(), 0))?;

    let class = define_class(ruby, probe, "Inbox")?;
    class.define_private_method("initialize", method!(inbox::initialize, 0))?;
    class.define_method("push", method!(inbox::push, 1))?;
    class.define_method("pop", method!(inbox::pop, 0))
}

mod inbox {
    use super::*;

    pub(super) fn initialize(ruby: &Ruby, object: Value) -> Result<Shared<Queue>, Error> {
        Shared::initialize(ruby, object, Queue::unbounded())
    }

    pub(super) fn push(ruby: &Ruby, inbox: Shared<Queue>, value: Value) -> Result<bool, Error> {
        inbox.push(ruby, value, Transfer::Copy, Timeout::NONE)
    }

    pub(super) fn pop(ruby: &Ruby, inbox: Shared<Queue>) -> Result<Option<Value>, Error> {
        inbox.pop(ruby, Timeout::ZERO).map(Result::ok)
    }
}
