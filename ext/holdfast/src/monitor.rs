//! `Holdfast::Monitor` and `Holdfast::Monitor::Condition`.

use holdfast::ruby::{Condition, Monitor, SharedRef, Timeout, define_class, method};
use magnus::{Error, Module, RModule, Ruby, Value};

use crate::{
    arguments::{self, Arguments},
    errors,
};

type This<'call> = SharedRef<'call, Monitor>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Monitor")?;
    class.define_private_method("initialize", method!(initialize, 0))?;
    class.define_method("synchronize", method!(synchronize, -1))?;
    class.define_method("enter", method!(enter, -1))?;
    class.define_method("try_enter", method!(try_enter, 0))?;
    class.define_method(
        "exit",
        method!(|ruby: &Ruby, this: This| this.exit(ruby), 0),
    )?;
    class.define_method("mon_locked?", method!(|this: This| this.is_locked(), 0))?;
    class.define_method(
        "mon_owned?",
        method!(|ruby: &Ruby, this: This| this.is_owned(ruby), 0),
    )?;
    class.define_method(
        "mon_check_owner",
        method!(|ruby: &Ruby, this: This| this.check_owner(ruby), 0),
    )?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))?;
    for (alias, name) in [
        ("mon_synchronize", "synchronize"),
        ("mon_enter", "enter"),
        ("mon_try_enter", "try_enter"),
        ("try_mon_enter", "try_enter"),
        ("mon_exit", "exit"),
    ] {
        class.define_alias(alias, name)?;
    }
    define_condition(ruby, class)
}

fn define_condition(ruby: &Ruby, monitor: impl Module) -> Result<(), Error> {
    type This<'call> = SharedRef<'call, Condition>;

    fn initialize(ruby: &Ruby, this: Value, monitor: Value) -> Result<(), Error> {
        let monitor = SharedRef::<Monitor>::new(&monitor)?;
        SharedRef::initialize(ruby, &this, Condition::new(&monitor)).map(drop)
    }
    fn wait(ruby: &Ruby, this: This, args: &[Value]) -> Result<bool, Error> {
        let seconds = Arguments::new(ruby, args, 0..=1)?.seconds_at(ruby, 0)?;
        this.wait(ruby, arguments::timeout(seconds)?)
    }
    fn signal<'call>(ruby: &Ruby, this: This<'call>) -> Result<This<'call>, Error> {
        this.signal(ruby).map(|()| this)
    }
    fn broadcast<'call>(ruby: &Ruby, this: This<'call>) -> Result<This<'call>, Error> {
        this.broadcast(ruby).map(|()| this)
    }

    let class = define_class(ruby, monitor, "Condition")?;
    class.define_private_method("initialize", method!(initialize, 1))?;
    class.define_method("wait", method!(wait, -1))?;
    class.define_method("signal", method!(signal, 0))?;
    class.define_method("broadcast", method!(broadcast, 0))?;
    class.define_method("num_waiting", method!(|this: This| this.num_waiting(), 0))
}

fn initialize(ruby: &Ruby, this: Value) -> Result<(), Error> {
    SharedRef::initialize(ruby, &this, Monitor::default()).map(drop)
}

fn synchronize(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let timeout = Arguments::new(ruby, args, 0..=0)?.timeout(ruby)?;
    // Without a block, yielding raises.
    this.synchronize(ruby, timeout, || ruby.yield_values(()))?
        .ok_or_else(|| timed_out(ruby))
}

fn enter(ruby: &Ruby, this: This, args: &[Value]) -> Result<(), Error> {
    let timeout = Arguments::new(ruby, args, 0..=0)?.timeout(ruby)?;
    (this.enter(ruby, timeout)?.then_some(())).ok_or_else(|| timed_out(ruby))
}

fn try_enter(ruby: &Ruby, this: This) -> Result<bool, Error> {
    this.enter(ruby, Timeout::ZERO)
}

fn timed_out(ruby: &Ruby) -> Error {
    errors::timed_out(ruby, "another fiber holds the monitor")
}
