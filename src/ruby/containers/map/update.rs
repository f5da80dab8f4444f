//! The writes that run no block. Each is one step, and returns what is stored, not what was given.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{Map, Retention, live, probe::Probe, write::Change};
use crate::ruby::{
    containers::shared::Shared, parcel::frozen::frozen_copy, vm::raw, wait::timeout::Timeout,
};

impl<R: Retention> Shared<Map<R>> {
    /// Stores `value`, and returns the stored copy.
    #[inline]
    pub fn put(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Value, Error> {
        let value = frozen_copy(ruby, value)?;
        let store = Change::Store(value.as_raw());
        self.decide(ruby, key, timeout, store.value(), |_| store)?;
        Ok(value)
    }

    /// Stores `value`, and returns the one that it replaced.
    pub fn get_and_set(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        let value = frozen_copy(ruby, value)?.as_raw();
        self.decide(ruby, key, timeout, value, |_| Change::Store(value))
    }

    /// Stores `value` unless the key has one, which it then returns.
    pub fn put_if_absent(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        let store = Change::Store(frozen_copy(ruby, value)?.as_raw());
        self.decide(ruby, key, timeout, store.value(), |old| {
            old.map_or(store, |_| Change::Keep)
        })
    }

    /// Stores `value` if the key has one, which it then returns.
    pub fn replace_if_exists(
        self,
        ruby: &Ruby,
        key: Value,
        value: Value,
        timeout: Timeout,
    ) -> Result<Option<Value>, Error> {
        let store = Change::Store(frozen_copy(ruby, value)?.as_raw());
        self.decide(ruby, key, timeout, store.value(), |old| {
            old.map_or(Change::Keep, |_| store)
        })
    }

    /// Removes the key's value, and returns it.
    pub fn delete(self, ruby: &Ruby, key: Value, timeout: Timeout) -> Result<Option<Value>, Error> {
        self.decide(ruby, key, timeout, raw::NIL, |_| Change::Remove)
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
        let new = new.map(|new| frozen_copy(ruby, new)).transpose()?;
        let change = new.map_or(Change::Remove, |new| Change::Store(new.as_raw()));
        let mut probe = Probe::new(key, self.seed)?;
        // The value that is known to match. It stays on our stack, so no other gets its address.
        let mut matching = expected.as_raw();
        // SAFETY: both are on our stack, and `protect` lets Ruby raise.
        let is_eql = |old| raw::protect(|| unsafe { rb_sys::rb_eql(expected.as_raw(), old) } != 0);
        loop {
            let decide = |old| {
                if old == Some(matching) {
                    change
                } else {
                    Change::Keep
                }
            };
            match self
                .change(ruby, &mut probe, timeout, change.value(), decide)?
                .old
            {
                Some(old) if old == matching => return Ok(true),
                Some(old) if is_eql(old)? => matching = old,
                _ => return Ok(false),
            }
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
        let mut probe = Probe::new(key, self.seed)?;
        let decide = |old: Option<VALUE>| {
            small_sum(old.unwrap_or(raw::fixnum(0)), by.as_raw())
                .map_or(Change::Keep, Change::Store)
        };
        let changed = self.change(ruby, &mut probe, timeout, raw::NIL, decide)?;
        match changed.change {
            // SAFETY: it is an immediate.
            Change::Store(sum) => Ok(unsafe { raw::value(sum) }),
            _ => self.add_numbers(ruby, &mut probe, changed.old, by, timeout),
        }
    }

    /// Adds with Ruby's `+`, outside the guard, until the value is still the one that was added to.
    #[cold]
    fn add_numbers(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        mut seen: Option<VALUE>,
        by: Value,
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
            // SAFETY: it came from the table with no safepoint since, and stays on our stack.
            let old = unsafe { raw::value(seen.unwrap_or(raw::fixnum(0))) };
            let sum = number(old, "")?.funcall("+", (number(by, " by")?,))?;
            let sum = frozen_copy(ruby, sum)?;
            let decide = |now| {
                if now == seen {
                    Change::Store(sum.as_raw())
                } else {
                    Change::Keep
                }
            };
            let now = self.change(ruby, probe, timeout, sum.as_raw(), decide)?.old;
            if now == seen {
                return Ok(sum);
            }
            seen = now;
        }
    }

    /// Returns the value that the key had.
    #[inline]
    fn decide(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        offer: VALUE,
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Result<Option<Value>, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        let changed = self.change(ruby, &mut probe, timeout, offer, decide)?;
        // SAFETY: it has been on our stack since it was in the table.
        Ok(unsafe { live(changed.old) })
    }
}

/// The sum of two Integers, if all three need no object.
#[inline]
fn small_sum(one: VALUE, other: VALUE) -> Option<VALUE> {
    // Such an Integer is twice its number, plus one.
    let sum = (one & other & 1 == 1).then(|| (one as isize).checked_add(other as isize - 1));
    sum.flatten().map(|sum| sum as VALUE)
}
