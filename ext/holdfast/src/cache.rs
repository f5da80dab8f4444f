//! `Holdfast::Cache`.

use std::time::Duration;

use holdfast::ruby::{Bounded, Cache, SharedRef, Timeout, define_class, method};
use magnus::{Error, Module, RModule, Ruby, Value, value::ReprValue};

use crate::{
    arguments::{self, Arguments},
    map::{self, Common},
};

type This<'call> = SharedRef<'call, Cache>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Cache")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("fetch", method!(fetch, -1))?;
    class.define_method("fetch_or_store", method!(fetch_or_store, -1))?;
    class.define_method("put", method!(put, -1))?;
    class.define_method("increment", method!(increment, -1))?;
    class.define_method("max_size", method!(|this: This| this.max_size(), 0))?;
    class.define_method(
        "ttl",
        method!(|this: This| this.ttl().map(|ttl| ttl.as_secs_f64()), 0),
    )?;
    class.define_private_method("counts", method!(counts, 0))?;
    Bounded::define_common(class)
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    let args = Arguments::new(ruby, args, 0..=1)?;
    let [max, ttl, copy, max_bytes] =
        args.keywords(ruby, ["max_size", "ttl", "copy", "max_bytes"])?;
    let wrong = |message| Error::new(ruby.exception_arg_error(), message);
    let max = match (args.positional.first(), max) {
        (Some(&max), None) | (None, Some(max)) => arguments::positive(ruby, max, "max_size")?,
        _ => {
            return Err(wrong(
                "give max_size once, as in Cache.new(1000) or Cache.new(max_size: 1000)",
            ));
        }
    };
    // One too long to count is no limit.
    let ttl = read_ttl(ruby, ttl)?.filter(|&ttl| ttl != Duration::MAX);
    let max_bytes = max_bytes
        .map(|bytes| arguments::positive(ruby, bytes, "max_bytes"))
        .transpose()?;
    let cache = match copy.is_some_and(Value::to_bool) {
        true => Cache::copying(max, ttl, max_bytes),
        false if max_bytes.is_none() => Cache::bounded(max, ttl),
        false => {
            return Err(wrong(
                "max_bytes needs copy: true, since only then are the values the cache's own",
            ));
        }
    };
    SharedRef::initialize(ruby, &this, cache).map(drop)
}

#[inline(always)]
fn read_ttl(ruby: &Ruby, ttl: Option<Value>) -> Result<Option<Duration>, Error> {
    match ttl.map(Timeout::seconds).transpose()? {
        Some(seconds) if seconds > 0.0 => Ok(Some(
            Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        )),
        Some(_) => Err(Error::new(
            ruby.exception_arg_error(),
            "ttl must be positive",
        )),
        None => Ok(None),
    }
}

/// The `ttl:` and the `timeout:` of a method that stores.
#[inline(always)]
fn options(ruby: &Ruby, args: &Arguments<'_>) -> Result<(Option<Duration>, Timeout), Error> {
    let [ttl, timeout] = args.keywords(ruby, ["ttl", "timeout"])?;
    Ok((read_ttl(ruby, ttl)?, arguments::timeout(timeout)?))
}

fn fetch(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    if ruby.block_given() {
        return fetch_or_store(ruby, this, args);
    }
    let args = Arguments::new(ruby, args, 1..=2)?;
    // Nothing is stored without a block, but a keyword must not be taken for the default.
    options(ruby, &args)?;
    this.get(args.positional[0])?
        .map_or_else(|| map::default(this, args.positional), Ok)
}

#[inline]
fn fetch_or_store(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    let (key, make) = (args.positional[0], || {
        map::fallback(ruby, this, args.positional)
    });
    match options(ruby, &args)? {
        (None, timeout) => this.compute_if_absent(ruby, key, timeout, make),
        (Some(ttl), timeout) => this.compute_if_absent_for(ruby, key, ttl, timeout, make),
    }
}

fn put(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 2..=2)?;
    let (key, value) = (args.positional[0], args.positional[1]);
    match options(ruby, &args)? {
        (None, timeout) => this.put(ruby, key, value, timeout),
        (Some(ttl), timeout) => this.put_for(ruby, key, value, ttl, timeout),
    }
}

fn increment(ruby: &Ruby, this: This, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    let [keeps_ttl, timeout] = args.keywords(ruby, ["keep_ttl", "timeout"])?;
    let (key, by, timeout) = (
        args.positional[0],
        map::step(ruby, &args),
        arguments::timeout(timeout)?,
    );
    match keeps_ttl.is_some_and(Value::to_bool) {
        true => this.increment_keeping_ttl(ruby, key, by, timeout),
        false => this.increment(ruby, key, by, timeout),
    }
}

fn counts(this: This) -> (u64, u64, u64, Option<usize>, Option<usize>) {
    let stats = this.stats();
    (
        stats.hits,
        stats.misses,
        stats.evictions,
        this.bytes(),
        this.max_bytes(),
    )
}
