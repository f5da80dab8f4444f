//! The holdfast gem's extension: Ruby's calling conventions over the `holdfast` crate.

#![allow(missing_docs, reason = "magnus exports `Init_holdfast` without any")]

#[cfg(panic = "abort")]
compile_error!("Holdfast can't be built with panic=abort; take it out of cargo's rustflags");

mod arguments;
mod atom;
mod cache;
mod counter;
mod errors;
mod executor;
mod future;
mod helpers;
mod integer;
mod latch;
mod lost_writes;
mod map;
mod monitor;
mod pool;
mod priority_queue;
mod queue;
mod select;
mod semaphore;
mod sized_queue;

use holdfast::ruby::CountingAllocator;
use magnus::{Error, Ruby};

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

#[magnus::init(name = "holdfast")]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    holdfast::ruby::publish_table(ruby)?;
    arguments::init(ruby);
    let holdfast = ruby.define_module("Holdfast")?;
    helpers::define(ruby, holdfast)?;
    atom::define(ruby, holdfast)?;
    cache::define(ruby, holdfast)?;
    map::define(ruby, holdfast)?;
    let queue = queue::define(ruby, holdfast)?;
    sized_queue::define(holdfast, queue)?;
    priority_queue::define(holdfast, queue)?;
    counter::define(ruby, holdfast)?;
    future::define(ruby, holdfast)?;
    executor::define(ruby, holdfast)?;
    latch::define(ruby, holdfast)?;
    monitor::define(ruby, holdfast)?;
    pool::define(ruby, holdfast)?;
    semaphore::define(ruby, holdfast)?;
    select::define(holdfast)
}
