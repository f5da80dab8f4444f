//! `Holdfast::Latch`.

use holdfast::ruby::{Latch, SharedRef, define_class, method};
use magnus::{Error, Module, RModule, Ruby, Value};

use crate::{
    arguments::{self, Arguments},
    integer,
};

type This<'call> = SharedRef<'call, Latch>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Latch")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("wait", method!(wait, -1))?;
    class.define_method("count_down", method!(|this: This| this.count_down(), 0))?;
    class.define_method("count", method!(|this: This| this.count(), 0))?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    ruby.check_arity(args.len(), 0..=1)?;
    SharedRef::initialize(ruby, &this, Latch::new(integer::count(ruby, args.first())?)).map(drop)
}

fn wait(ruby: &Ruby, this: This, args: &[Value]) -> Result<bool, Error> {
    let seconds = Arguments::new(ruby, args, 0..=1)?.seconds_at(ruby, 0)?;
    this.wait(ruby, arguments::timeout(seconds)?)
}
