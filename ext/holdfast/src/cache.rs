//! `Holdfast::Cache`.

use std::time::Duration;

use holdfast::ruby::{Bounded, Cache, Shared, Timeout, define_class};
use magnus::{Error, Module, RModule, Ruby, Value};

use crate::{
    arguments::{self, Arguments},
    map::{self, Common},
    method::method,
};

type This = Shared<Cache>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Cache")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("fetch", method!(fetch, -1))?;
    class.define_method("max_size", method!(|this: This| this.max_size(), 0))?;
    class.define_method(
        "ttl",
        method!(|this: This| this.ttl().map(|ttl| ttl.as_secs_f64()), 0),
    )?;
    class.define_private_method("counts", method!(counts, 0))?;
    Bounded::define_common(class)
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    let args = Arguments::new(ruby, args, 1..=1)?;
    let [ttl] = args.keywords(ruby, ["ttl"])?;
    let max = arguments::positive(ruby, args.positional[0], "max_size")?;
    let ttl = match ttl.map(Timeout::seconds).transpose()? {
        // One too long to count is no limit.
        Some(seconds) if seconds > 0.0 => Duration::try_from_secs_f64(seconds).ok(),
        Some(_) => {
            return Err(Error::new(
                ruby.exception_arg_error(),
                "ttl must be positive",
            ));
        }
        None => None,
    };
    Shared::initialize(ruby, this, Cache::bounded(max, ttl)).map(drop)
}

fn fetch(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    if ruby.block_given() {
        return map::fetch_or_store(ruby, this, args);
    }
    let args = Arguments::new(ruby, args, 1..=2)?;
    // Nothing waits without a block, but the keyword must not be taken for the default.
    args.timeout(ruby)?;
    this.get(args.positional[0])?
        .map_or_else(|| map::default(this, args.positional), Ok)
}

fn counts(this: This) -> (u64, u64, u64) {
    let stats = this.stats();
    (stats.hits, stats.misses, stats.evictions)
}
