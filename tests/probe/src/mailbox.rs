//! The container of `docs/extensions.md`, which a spec compares with that page and runs.

use std::collections::HashMap;

use holdfast::ruby::{SharedRef, Stored, Structure, Timeout, define_class, method};
use magnus::{Error, Module, Ruby, Value};

// The Ruby object, as a method's `self`. A Ruby value goes into the structure as a `Stored`.
type Inbox<'call> = SharedRef<'call, Structure<HashMap<u64, Stored>>>;

fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
    Inbox::initialize(ruby, &object, Structure::new(HashMap::new())).map(drop)
}

fn put(ruby: &Ruby, mailbox: Inbox, number: u64, message: Value) -> Result<(), Error> {
    let message = mailbox.store(ruby, message)?; // calls Ruby, so it is outside the guard
    mailbox.write(|all| all.insert(number, message)); // inside the guard; wakes the waiters
    Ok(())
}

fn take(
    ruby: &Ruby,
    mailbox: Inbox,
    number: u64,
    timeout: Timeout,
) -> Result<Option<Value>, Error> {
    let message = mailbox.wait_for(ruby, timeout, |all| all.remove(&number))?;
    message
        .map(|message| mailbox.load(ruby, &message))
        .transpose()
}

#[magnus::init(name = "mailbox")]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?; // first: it declares the methods that follow Ractor-safe
    let class = define_class(ruby, ruby.define_module("Mailbox")?, "Inbox")?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("put", method!(put, 2))?;
    class.define_method("take", method!(take, 2))
}
