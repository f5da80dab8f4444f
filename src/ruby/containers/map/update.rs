//! The writes that run no block. Each is one step, and returns what is stored, not what was given.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{Map, Retention, probe::Probe, write::Change};
use crate::{
    containers::cache::{expiry::Ttl, order::Terms},
    ruby::{
        containers::shared::SharedRef, parcel::format::item::Item, vm::raw, wait::timeout::Timeout,
    },
};

/// The writes to a [`Map`] or a cache that run no block. Each is atomic.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let stock = SharedRef::initialize(ruby, &object, Map::new())?;
/// let (key, one, two) = ruby.eval("[:apples, 1, 2]")?;
/// let (wait, show) = (Timeout::NONE, |value: Option<magnus::Value>| value.unwrap().inspect());
///
/// assert!(stock.replace_if_exists(ruby, key, one, wait)?.is_none(), "there is nothing to replace");
/// assert!(stock.put_if_absent(ruby, key, one, wait)?.is_none(), "this one stores");
/// assert_eq!(show(stock.get_and_set(ruby, key, two, wait)?), "1");
/// assert!(stock.replace_pair(ruby, key, two, Some(one), wait)?);
/// assert_eq!(stock.increment(ruby, key, two, wait)?.inspect(), "3");
/// assert_eq!(show(stock.set(ruby, key, two, wait)?), "2");
/// assert_eq!(show(stock.delete(ruby, key, wait)?), "2");
/// # Ok(()) }).unwrap();
/// ```
impl<R: Retention> SharedRef<'_, Map<R>> {
    /// Stores `value`, and returns the stored copy.
    #[inline]
    pub fn put(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        self.put_with(ruby, key, value, Ttl::Usual, timeout)
    }

    #[inline]
    pub(crate) fn put_with(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        ttl: Ttl,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        self.offering(ruby, (key, value), ttl, |offer| {
            let stored = self.preview(ruby, offer)?;
            self.decide(ruby, key, timeout, offer.references, |_| offer.store())?;
            Ok(stored)
        })
    }

    /// Stores `value`, and returns the stored object. A cache that [copies](crate::ruby::Cache::copying)
    /// stores no object and returns `None`, where [`put`](Self::put) would build a copy to return.
    #[inline]
    pub fn set(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        self.offering(ruby, (key, value), Ttl::Usual, |offer| {
            self.decide(ruby, key, timeout, offer.references, |_| offer.store())?;
            Ok(offer.object())
        })
    }

    /// Stores `value`, and returns the one that it replaced.
    pub fn get_and_set(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        self.store_if(ruby, (key, value), timeout, |_| true)
    }

    /// Stores `value` if the key has no value. Otherwise it returns the value that the key has.
    pub fn put_if_absent(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        self.store_if(ruby, (key, value), timeout, |is_present| !is_present)
    }

    /// Stores `value` if the key has a value already, and returns the value that it replaced.
    pub fn replace_if_exists(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        self.store_if(ruby, (key, value), timeout, |is_present| is_present)
    }

    /// Removes the key's value, and returns it.
    pub fn delete(self, ruby: &Ruby, key: Value, timeout: Timeout) -> Result<Option<Value>, Error> {
        let old = self.decide(ruby, key, timeout, &[], |_| Change::Remove)?;
        // SAFETY: it was in the table just now.
        unsafe { Map::<R>::open(ruby, old) }
    }

    /// If the key's value is `expected` or `eql?` to it, stores `new`, or for `None` removes the
    /// value. Returns whether it did.
    pub fn replace_pair(
        self,
        ruby: &Ruby,
        key: Value,
        expected: Value,
        new: Option<Value>,
        timeout: Timeout,
    ) -> Result<bool, Error> {
        let is_eql = |old: Value| {
            // SAFETY: both are on our stack, and `protect` lets Ruby raise.
            raw::protect(|| unsafe { rb_sys::rb_eql(expected.as_raw(), old.as_raw()) } != 0)
        };
        let replace = |change, offered: &[VALUE]| {
            let mut probe = Probe::new(key, self.seed)?;
            // The value that is known to match. We keep it alive, so no other gets its word.
            let mut matching = Item::shared(expected.as_raw());
            loop {
                let known = Some(matching.word());
                let decide = |old| if old == known { change } else { Change::Keep };
                let old = self.change(ruby, &mut probe, timeout, offered, decide)?.old;
                if old.as_ref().map(Item::word) == known {
                    return Ok(true);
                }
                // SAFETY: it was in the table just now.
                let value = unsafe { Map::<R>::open(ruby, old.as_ref().and_then(Item::share)) }?;
                match (value, old) {
                    (Some(value), Some(old)) if is_eql(value)? => matching = old,
                    _ => return Ok(false),
                }
            }
        };
        match new {
            Some(new) => self.offering(ruby, (key, new), Ttl::Usual, |offer| {
                replace(offer.store(), offer.references)
            }),
            None => replace(Change::Remove, &[]),
        }
    }

    /// Adds the number `by` to the key's number, or to zero, and returns the sum.
    #[inline]
    pub fn increment(
        self,
        ruby: &Ruby,
        key: Value,
        by: Value,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        self.increment_with(ruby, key, by, Ttl::Usual, timeout)
    }

    #[inline]
    pub(crate) fn increment_with(
        self,
        ruby: &Ruby,
        key: Value,
        by: Value,
        ttl: Ttl,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        let terms = self.terms(ruby, key, ttl)?;
        let mut probe = Probe::new(key, self.seed)?;
        let decide = |old: Option<VALUE>| {
            let sum = small_sum(old.unwrap_or(raw::fixnum(0)), by.as_raw());
            sum.map_or(Change::Keep, |sum| Change::Store(sum, over(old, terms)))
        };
        let changed = self.change(ruby, &mut probe, timeout, &[], decide)?;
        match changed.change {
            // SAFETY: it is an immediate.
            Change::Store(sum, _) => Ok(unsafe { raw::value(sum) }),
            _ => self.add_numbers(ruby, (key, by), changed.old, terms, timeout),
        }
    }

    /// Adds with Ruby's `+`, outside the guard, until the value is still the one that was added to.
    #[cold]
    fn add_numbers(
        self,
        ruby: &Ruby,
        (key, by): (Value, Value),
        mut seen: Option<Item>,
        terms: Terms,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        let number = |value: Value, what| match value.is_kind_of(ruby.class_numeric()) {
            true => Ok(value),
            false => {
                let message = format!("can't increment{what} {}", raw::class_name(value));
                Err(Error::new(ruby.exception_type_error(), message))
            }
        };
        loop {
            // We keep `seen` alive, so no other value gets its word.
            let known = seen.as_ref().map(Item::word);
            // SAFETY: it came from the table with no safepoint since.
            let old = unsafe { Map::<R>::open(ruby, seen.as_ref().and_then(Item::share)) }?;
            let old = old.unwrap_or_else(|| ruby.integer_from_i64(0).as_value());
            let sum = number(old, "")?.funcall("+", (number(by, " by")?,))?;
            let (sum, now) = self.offering(ruby, (key, sum), over(known, terms).ttl, |offer| {
                let decide = |now| {
                    if now == known {
                        offer.store()
                    } else {
                        Change::Keep
                    }
                };
                let sum = self.preview(ruby, offer)?;
                Ok((
                    sum,
                    self.decide(ruby, key, timeout, offer.references, decide)?,
                ))
            })?;
            if now.as_ref().map(Item::word) == known {
                return Ok(sum);
            }
            seen = now;
        }
    }

    /// Stores the value if `wants` to, given whether the key has one. Returns the one that it had.
    #[inline]
    fn store_if(
        self,
        ruby: &Ruby,
        (key, value): (Value, Value),
        timeout: Timeout,
        wants: impl Fn(bool) -> bool,
    ) -> Result<Option<Value>, Error> {
        self.offering(ruby, (key, value), Ttl::Usual, |offer| {
            let decide = |old: Option<VALUE>| match wants(old.is_some()) {
                true => offer.store(),
                false => Change::Keep,
            };
            let old = self.decide(ruby, key, timeout, offer.references, decide)?;
            // SAFETY: it was in the table just now.
            unsafe { Map::<R>::open(ruby, old) }
        })
    }

    /// Returns the value that the key had, whose references are safe until the next safepoint.
    #[inline]
    fn decide(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        offered: &[VALUE],
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Result<Option<Item>, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        Ok(self.change(ruby, &mut probe, timeout, offered, decide)?.old)
    }
}

/// The terms for a value that replaces `old`. One that has expired has no expiry to keep.
#[inline]
fn over(old: Option<VALUE>, terms: Terms) -> Terms {
    let ttl = old.map_or(Ttl::Usual, |_| terms.ttl);
    Terms { ttl, ..terms }
}

/// The sum of two Integers, if all three need no object.
#[inline]
fn small_sum(one: VALUE, other: VALUE) -> Option<VALUE> {
    // Such an Integer is twice its number, plus one.
    let sum = (one & other & 1 == 1).then(|| (one as isize).checked_add(other as isize - 1));
    sum.flatten().map(|sum| sum as VALUE)
}
