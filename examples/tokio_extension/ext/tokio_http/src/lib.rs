//! An example gem: an HTTP server on hyper whose requests Ractors answer, and a client that Ruby awaits.

#![forbid(unsafe_code)]

mod client;
mod runtime;
mod server;

use magnus::{Error, Ruby};

#[magnus::init]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    let module = ruby.define_module("TokioHttp")?;
    client::define(module)?;
    server::define(module)
}
