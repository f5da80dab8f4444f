//! Reads a method's arguments. It is magnus's `scan_args` without the `rb_protect` on every call.

use std::{ops::RangeInclusive, sync::OnceLock};

use holdfast::ruby::Timeout;
use magnus::{
    Error, RHash, Ruby, Symbol, TryConvert, Value,
    r_hash::ForEach,
    rb_sys::{AsRawValue, FromRawValue},
    value::ReprValue,
};

use crate::helpers;

/// The keywords of hot methods. Asking Ruby for a Symbol's name takes the VM's lock.
static COMMON: OnceLock<[(rb_sys::VALUE, &str); 4]> = OnceLock::new();

pub fn init(ruby: &Ruby) {
    // An interned Symbol is never collected or moved.
    let common =
        ["timeout", "move", "priority", "delay"].map(|name| (ruby.sym_new(name).as_raw(), name));
    COMMON.get_or_init(|| common);
}

pub struct Arguments<'call> {
    pub positional: &'call [Value],
    keywords: Option<RHash>,
    /// Keywords that stand in for the last positional argument, as in `queue.push(id: 1)`.
    stand_in: Option<RHash>,
}

impl<'call> Arguments<'call> {
    /// Call it before any other Ruby call, which would change what `rb_keyword_given_p` says.
    #[inline]
    pub fn new(
        ruby: &Ruby,
        all: &'call [Value],
        count: RangeInclusive<usize>,
    ) -> Result<Self, Error> {
        let mut arguments = Self {
            positional: all,
            keywords: None,
            stand_in: None,
        };
        if let Some((&last, positional)) = all.split_last()
            && let Some(keywords) = RHash::from_value(last)
            // SAFETY: we have the GVL, and it only reads the current frame.
            && unsafe { rb_sys::rb_keyword_given_p() } != 0
        {
            if positional.len() >= *count.start() {
                (arguments.positional, arguments.keywords) = (positional, Some(keywords));
            } else {
                arguments.stand_in = Some(keywords);
            }
        }
        if !count.contains(&arguments.positional.len()) {
            return Err(wrong_count(ruby, arguments.positional.len(), count));
        }
        Ok(arguments)
    }

    /// The values of the keywords `names`, where given and not nil. Any other keyword is an error.
    /// One of `names` that went into a positional Hash stays there, with a warning.
    #[inline(always)]
    pub fn keywords<const N: usize>(
        &self,
        ruby: &Ruby,
        names: [&str; N],
    ) -> Result<[Option<Value>; N], Error> {
        let mut values = [None; N];
        if let Some(keywords) = self.keywords {
            read_keywords(ruby, keywords, &names, &mut values)?;
        } else if let Some(hash) = self.stand_in {
            warn_if_ambiguous(ruby, hash, &names)?;
        }
        Ok(values)
    }

    /// The `timeout:` of a method that has no other keyword.
    #[inline]
    pub fn timeout(&self, ruby: &Ruby) -> Result<Timeout, Error> {
        let [seconds] = self.keywords(ruby, ["timeout"])?;
        timeout(seconds)
    }

    /// The seconds of a method that takes them at `index`, or as `timeout:`.
    #[inline]
    pub fn seconds_at(&self, ruby: &Ruby, index: usize) -> Result<Option<Value>, Error> {
        let positional = self.positional.get(index).filter(|it| !it.is_nil());
        match (positional, self.keywords(ruby, ["timeout"])?) {
            (Some(_), [Some(_)]) => Err(Error::new(
                ruby.exception_arg_error(),
                "give the timeout as an argument or as timeout:, not both",
            )),
            (positional, [keyword]) => Ok(positional.copied().or(keyword)),
        }
    }

    /// Whether the positional argument at `index` is there and true.
    #[inline]
    pub fn flag(&self, index: usize) -> bool {
        self.positional
            .get(index)
            .is_some_and(|flag| flag.to_bool())
    }
}

#[inline]
pub fn timeout(seconds: Option<Value>) -> Result<Timeout, Error> {
    seconds.map_or(Ok(Timeout::NONE), Timeout::try_convert)
}

/// The timeout of a method that also takes `non_block`.
#[inline]
pub fn timeout_unless(
    ruby: &Ruby,
    non_block: bool,
    seconds: Option<Value>,
) -> Result<Timeout, Error> {
    if non_block && seconds.is_some_and(|seconds| seconds.to_bool()) {
        let message = "can't set a timeout if non_block is enabled";
        return Err(Error::new(ruby.exception_arg_error(), message));
    }
    if non_block {
        Ok(Timeout::ZERO)
    } else {
        timeout(seconds)
    }
}

/// A count above zero. `what` names it in the error.
pub fn positive(ruby: &Ruby, count: Value, what: &str) -> Result<usize, Error> {
    let small = magnus::Fixnum::from_value(count).map(|count| Ok(count.to_i64()));
    let count = usize::try_from(small.unwrap_or_else(|| i64::try_convert(count))?)
        .ok()
        .filter(|&count| count > 0);
    count.ok_or_else(|| {
        Error::new(
            ruby.exception_arg_error(),
            format!("{what} must be positive"),
        )
    })
}

#[inline(never)]
fn read_keywords(
    ruby: &Ruby,
    keywords: RHash,
    names: &[&str],
    values: &mut [Option<Value>],
) -> Result<(), Error> {
    keywords.foreach(|key: Value, value: Value| {
        let common = COMMON
            .get()
            .and_then(|all| all.iter().find(|(symbol, _)| *symbol == key.as_raw()));
        let name = common
            .map(|&(_, name)| name.into())
            .or_else(|| Symbol::from_value(key)?.name().ok());
        let Some(index) = names
            .iter()
            .position(|&known| name.as_deref() == Some(known))
        else {
            let message = format!("unknown keyword: {}", key.inspect());
            return Err(Error::new(ruby.exception_arg_error(), message));
        };
        values[index] = Some(value).filter(|value| !value.is_nil());
        Ok(ForEach::Continue)
    })
}

#[inline(never)]
fn warn_if_ambiguous(ruby: &Ruby, hash: RHash, names: &[&str]) -> Result<(), Error> {
    let symbol = |&name: &&str| {
        let mut common = COMMON.get().into_iter().flatten();
        match common.find(|&&(_, known)| known == name) {
            // SAFETY: an interned Symbol is always live.
            Some(&(symbol, _)) => unsafe { Value::from_raw(symbol) },
            None => ruby.sym_new(name).as_value(),
        }
    };
    let options = (names.iter().map(symbol)).filter(|&name| hash.get(name).is_some());
    let mut options = options.peekable();
    if options.peek().is_none() {
        return Ok(());
    }
    let options = ruby.ary_from_iter(options);
    helpers::call::<Value>(ruby, "Warnings", "keywords_as_hash", (hash, options)).map(drop)
}

#[cold]
fn wrong_count(ruby: &Ruby, given: usize, count: RangeInclusive<usize>) -> Error {
    let expected = match count.into_inner() {
        (min, max) if min == max => min.to_string(),
        (min, usize::MAX) => format!("{min}+"),
        (min, max) => format!("{min}..{max}"),
    };
    let message = format!("wrong number of arguments (given {given}, expected {expected})");
    Error::new(ruby.exception_arg_error(), message)
}
