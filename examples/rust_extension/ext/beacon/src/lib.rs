//! An example gem: native threads that feed Ractors, and an emitter whose listeners may refer to it.

#![forbid(unsafe_code)]

mod emitter;
mod feed;

use magnus::{Error, Ruby};

#[magnus::init]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    let beacon = ruby.define_module("Beacon")?;
    feed::define(beacon)?;
    emitter::define(ruby, beacon)
}
