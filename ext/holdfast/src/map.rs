//! `Holdfast::Map`, and the methods that `Holdfast::Cache` has in common with it.

use holdfast::ruby::{
    Bounded, Map, Retention, SharedRef, Timeout, Unbounded, block_to_call, define_class, method,
    unfrozen_copy,
};
use magnus::{
    Error, Module, RArray, RClass, RHash, RModule, Ruby, Value, rb_sys::AsRawValue,
    value::ReprValue,
};

use crate::{arguments::Arguments, errors::need_block, helpers, lost_writes};

type This<'call, R> = SharedRef<'call, Map<R>>;

pub fn define(ruby: &Ruby, holdfast: RModule) -> Result<(), Error> {
    let class = define_class(ruby, holdfast, "Map")?;
    class.define_private_method("initialize", method!(initialize, -1))?;
    class.define_method("fetch", method!(fetch::<Unbounded>, -1))?;
    class.define_method("put", method!(put, -1))?;
    class.define_method("increment", method!(increment, -1))?;
    class.define_method("fetch_or_store", method!(fetch_or_store, -1))?;
    class.define_method("default_proc", method!(This::<Unbounded>::default_proc, 0))?;
    Unbounded::define_common(class)
}

pub trait Common {
    /// Defines the methods that maps and caches have in common. Call it once `put` is defined.
    fn define_common(class: RClass) -> Result<(), Error>;
}

/// A macro, since `method!` can't use a type parameter.
macro_rules! common {
    ($kind:ty) => {
        impl Common for $kind {
            fn define_common(class: RClass) -> Result<(), Error> {
                class.define_method("[]", method!(get::<$kind>, 1))?;
                class.define_method("[]=", method!(set::<$kind>, 2))?;
                class.define_method("get_or_default", method!(get_or_default::<$kind>, 2))?;
                class.define_method("include?", method!(includes::<$kind>, 1))?;
                class.define_method("key?", method!(has_key::<$kind>, 1))?;
                class.define_method("put_if_absent", method!(put_if_absent::<$kind>, -1))?;
                class.define_method("get_and_set", method!(get_and_set::<$kind>, -1))?;
                class
                    .define_method("replace_if_exists", method!(replace_if_exists::<$kind>, -1))?;
                class.define_method("replace_pair", method!(replace_pair::<$kind>, -1))?;
                class.define_method("delete", method!(delete::<$kind>, -1))?;
                class.define_method("delete_pair", method!(delete_pair::<$kind>, -1))?;
                class.define_method("compute", method!(compute::<$kind>, -1))?;
                class
                    .define_method("compute_if_absent", method!(compute_if_absent::<$kind>, -1))?;
                class.define_method(
                    "compute_if_present",
                    method!(compute_if_present::<$kind>, -1),
                )?;
                class.define_method("merge_pair", method!(merge_pair::<$kind>, -1))?;
                class.define_method("edit", method!(edit::<$kind>, -1))?;
                class.define_private_method("upsert", method!(upsert::<$kind>, 2))?;
                class.define_method("clear", method!(clear::<$kind>, 0))?;
                class.define_method("size", method!(size::<$kind>, 0))?;
                class.define_method("keys", method!(keys::<$kind>, 0))?;
                class.define_method("values", method!(values::<$kind>, 0))?;
                class.define_method("empty?", method!(is_empty::<$kind>, 0))?;
                class.define_method("num_waiting", method!(num_waiting::<$kind>, 0))?;
                class.define_private_method("keys_and_values", method!(flat::<$kind>, 0))?;
                define_aliases(class)
            }
        }
    };
}

common!(Unbounded);
common!(Bounded);

fn define_aliases(class: RClass) -> Result<(), Error> {
    for (alias, name) in [
        ("get", "[]"),
        ("store", "put"),
        ("has_key?", "key?"),
        ("length", "size"),
        ("member?", "key?"),
    ] {
        class.define_alias(alias, name)?;
    }
    Ok(())
}

fn initialize(ruby: &Ruby, this: Value, args: &[Value]) -> Result<(), Error> {
    ruby.check_arity(args.len(), 0..=1)?;
    let block = ruby.block_given().then(|| ruby.block_proc()).transpose()?;
    if let Some(&options) = args.first() {
        this.funcall::<_, _, Value>("check_options", (options,))?;
    }
    let map = SharedRef::initialize(ruby, &this, Map::new())?;
    block.map_or(Ok(()), |block| {
        let shared = helpers::call(ruby, "KeptBlock", "share_default_proc", (block,))?;
        map.set_default_proc(ruby, shared)
    })
}

#[inline(always)]
fn get<R: Retention>(this: This<R>, key: Value) -> Result<Option<Value>, Error> {
    match this.get(key)? {
        None => missing(this, key),
        found => Ok(found),
    }
}

#[inline(never)]
fn missing<R: Retention>(this: This<R>, key: Value) -> Result<Option<Value>, Error> {
    let result: Option<Value> = this.default_proc().map_or(Ok(None), |block| {
        block_to_call(&Ruby::get_with(key), block)?.call((this, key))
    })?;
    let Some(result) = result else {
        lost_writes::missed(this.as_value(), key);
        return Ok(None);
    };
    // The block of `Map.new { |map, key| map[key] = [] }` returns the Array that was copied.
    if lost_writes::was_assigned(&Ruby::get_with(key), key, result)? {
        return Ok(this.get(key)?.or(Some(result)));
    }
    Ok(Some(result))
}

#[inline]
fn set<R: Retention>(ruby: &Ruby, this: This<R>, key: Value, value: Value) -> Result<Value, Error> {
    let stored = this.set(ruby, key, value, Timeout::NONE)?;
    if stored.map(Value::as_raw) != Some(value.as_raw()) {
        lost_writes::copied(ruby, this.as_value(), key, value)?;
        if this.default_proc().is_some() {
            lost_writes::assigned(ruby, key, value)?;
        }
    }
    Ok(stored.unwrap_or(value))
}

fn get_or_default<R: Retention>(this: This<R>, key: Value, default: Value) -> Result<Value, Error> {
    Ok(this.get(key)?.unwrap_or(default))
}

fn fetch<R: Retention>(ruby: &Ruby, this: This<R>, args: &[Value]) -> Result<Value, Error> {
    ruby.check_arity(args.len(), 1..=2)?;
    match this.get(args[0])? {
        Some(value) => Ok(value),
        None if ruby.block_given() => {
            lost_writes::missed(this.as_value(), args[0]);
            ruby.yield_value(args[0])
        }
        None => default(this, args),
    }
}

/// The default that follows the key in `args`, or else a `KeyError`.
pub fn default<R: Retention>(this: This<R>, args: &[Value]) -> Result<Value, Error> {
    match args.get(1) {
        Some(&default) => Ok(default),
        None => this.as_value().funcall("key_not_found", (args[0],)),
    }
}

#[inline]
fn fetch_or_store(ruby: &Ruby, this: This<Unbounded>, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    let make = || fallback(ruby, this, args.positional);
    this.compute_if_absent(ruby, args.positional[0], args.timeout(ruby)?, make)
}

/// What the block makes of the key in `args`, or else the [`default`].
pub fn fallback<R: Retention>(ruby: &Ruby, this: This<R>, args: &[Value]) -> Result<Value, Error> {
    match ruby.block_given() {
        true => ruby.yield_value(args[0]),
        false => default(this, args),
    }
}

/// The `N` positional arguments and the `timeout:` of a method that writes.
#[inline]
fn read<const N: usize>(ruby: &Ruby, args: &[Value]) -> Result<([Value; N], Timeout), Error> {
    let args = Arguments::new(ruby, args, N..=N)?;
    Ok((
        std::array::from_fn(|index| args.positional[index]),
        args.timeout(ruby)?,
    ))
}

/// As [`read`], for a method that needs a block.
#[inline]
fn read_with_block<const N: usize>(
    ruby: &Ruby,
    args: &[Value],
) -> Result<([Value; N], Timeout), Error> {
    let read = read(ruby, args)?;
    need_block(ruby).map(|()| read)
}

fn put(ruby: &Ruby, this: This<Unbounded>, args: &[Value]) -> Result<Value, Error> {
    let ([key, value], timeout) = read(ruby, args)?;
    this.put(ruby, key, value, timeout)
}

fn put_if_absent<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key, value], timeout) = read(ruby, args)?;
    this.put_if_absent(ruby, key, value, timeout)
}

fn get_and_set<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key, value], timeout) = read(ruby, args)?;
    this.get_and_set(ruby, key, value, timeout)
}

fn replace_if_exists<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key, value], timeout) = read(ruby, args)?;
    this.replace_if_exists(ruby, key, value, timeout)
}

fn replace_pair<R: Retention>(ruby: &Ruby, this: This<R>, args: &[Value]) -> Result<bool, Error> {
    let ([key, expected, new], timeout) = read(ruby, args)?;
    this.replace_pair(ruby, key, expected, Some(new), timeout)
}

fn delete<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key], timeout) = read(ruby, args)?;
    this.delete(ruby, key, timeout)
}

fn delete_pair<R: Retention>(ruby: &Ruby, this: This<R>, args: &[Value]) -> Result<bool, Error> {
    let ([key, expected], timeout) = read(ruby, args)?;
    this.replace_pair(ruby, key, expected, None, timeout)
}

fn increment(ruby: &Ruby, this: This<Unbounded>, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    this.increment(
        ruby,
        args.positional[0],
        step(ruby, &args),
        args.timeout(ruby)?,
    )
}

/// What `increment` adds.
#[inline]
pub fn step(ruby: &Ruby, args: &Arguments<'_>) -> Value {
    let by = args.positional.get(1).copied();
    by.unwrap_or_else(|| ruby.integer_from_i64(1).as_value())
}

fn compute<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key], timeout) = read_with_block(ruby, args)?;
    this.compute(ruby, key, timeout, |old| ruby.yield_value(old))
}

fn compute_if_absent<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Value, Error> {
    let ([key], timeout) = read_with_block(ruby, args)?;
    this.compute_if_absent(ruby, key, timeout, || ruby.yield_values(()))
}

fn compute_if_present<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key], timeout) = read_with_block(ruby, args)?;
    this.compute_if_present(ruby, key, None, timeout, |old| ruby.yield_value(old))
}

fn merge_pair<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    args: &[Value],
) -> Result<Option<Value>, Error> {
    let ([key, value], timeout) = read_with_block(ruby, args)?;
    this.compute_if_present(ruby, key, Some(value), timeout, |old| ruby.yield_value(old))
}

fn edit<R: Retention>(ruby: &Ruby, this: This<R>, args: &[Value]) -> Result<Value, Error> {
    let args = Arguments::new(ruby, args, 1..=2)?;
    let timeout = args.timeout(ruby)?;
    need_block(ruby)?;
    this.upsert(ruby, args.positional[0], timeout, |old| {
        let copy = match old {
            // Only a cache that copies reads an unfrozen object, and that one is new already.
            Some(old) if !old.is_frozen() => old,
            Some(old) => unfrozen_copy(ruby, old)?,
            None => unfrozen_copy(ruby, default(this, args.positional)?)?,
        };
        ruby.yield_value(copy).map(|_: Value| copy)
    })
}

/// As `merge_pair`, but a block's nil is stored.
fn upsert<R: Retention>(
    ruby: &Ruby,
    this: This<R>,
    key: Value,
    value: Value,
) -> Result<Value, Error> {
    this.upsert(ruby, key, Timeout::NONE, |old| {
        old.map_or(Ok(value), |old| ruby.yield_value(old))
    })
}

fn clear<'call, R: Retention>(ruby: &Ruby, this: This<'call, R>) -> Result<This<'call, R>, Error> {
    this.clear(ruby).map(|()| this)
}

fn has_key<R: Retention>(this: This<R>, key: Value) -> Result<bool, Error> {
    this.contains_key(key)
}

fn includes<R: Retention>(this: This<R>, key: Value) -> Result<bool, Error> {
    let has_entries = || this.as_value().funcall("entries?", (key,));
    Ok(this.contains_key(key)? || RHash::from_value(key).is_some() && has_entries()?)
}

fn size<R: Retention>(this: This<R>) -> usize {
    this.len()
}

fn is_empty<R: Retention>(this: This<R>) -> bool {
    this.is_empty()
}

fn num_waiting<R: Retention>(this: This<R>) -> usize {
    this.num_waiting()
}

fn keys<R: Retention>(this: This<R>) -> Result<RArray, Error> {
    this.keys()
}

fn values<R: Retention>(this: This<R>) -> Result<RArray, Error> {
    this.values()
}

fn flat<R: Retention>(this: This<R>) -> Result<RArray, Error> {
    this.keys_and_values()
}
