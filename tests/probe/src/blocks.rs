//! Has the crate keep a block, without the gem's own checks in front of it.

use holdfast::ruby::{Map, SharedRef, define_class, method};
use magnus::{Error, Module, RModule, Ruby, Value};

fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
    SharedRef::initialize(ruby, &object, Map::new())?.set_default_proc(ruby, ruby.block_proc()?)
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = define_class(ruby, probe, "BlockKeeper")?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("block", method!(|it: SharedRef<Map>| it.default_proc(), 0))
}
