//! The writes that run a block: once, outside every guard, and holding only its own key.

use magnus::{Error, Ruby, Value, value::ReprValue};
use rb_sys::VALUE;

use super::{
    Entry, Map, Retention,
    probe::Probe,
    write::{Change, Changed},
};
use crate::{
    containers::{cache::expiry::Ttl, map::table::Entries},
    ruby::{
        containers::shared::SharedRef, owner::Owner, parcel::format::item::Item, vm::raw,
        wait::timeout::Timeout,
    },
};

/// A key that the running fiber has claimed. It owns no memory, since a fiber can be abandoned.
struct Hold<'map, R: Retention> {
    map: SharedRef<'map, Map<R>>,
    hash: u64,
    key: VALUE,
    holder: Owner,
}

impl<R: Retention> Drop for Hold<'_, R> {
    fn drop(&mut self) {
        self.release(Change::Keep, &[]);
    }
}

impl<R: Retention> Hold<'_, R> {
    /// Ends the hold with what its block has made. `offered` are that value's references.
    fn finish(self, outcome: Change, offered: &[VALUE]) {
        std::mem::ManuallyDrop::new(self).release(outcome, offered);
    }

    /// Raises nothing and runs no Ruby code, so a `throw` or a kill that is under way goes on.
    fn release(&self, outcome: Change, offered: &[VALUE]) {
        let (map, hash, key) = (self.map, self.hash, self.key);
        let mut ended = None;
        let mut release = |books: &mut _, entries: &mut Entries<_>| {
            let is_ours = |entry: &Entry<R::Usage>| {
                entry.key == key
                    && entry
                        .claim
                        .as_ref()
                        .is_some_and(|it| it.holder == self.holder)
            };
            let (mut change, old) = (Change::Keep, Some(Item::shared(raw::NIL)));
            if let Some(entry) = entries.find_mut(hash, is_ours)
                && let Some(claim) = entry.claim.take()
            {
                if !claim.is_outdated() {
                    change = outcome;
                }
                if let Err(obstacle) = map.alter(books, hash, entry, change) {
                    entry.claim = Some(claim);
                    return Err(obstacle);
                }
                if entry.is_void() {
                    entries.remove(hash, Entry::is_void);
                }
                // SAFETY: it is an offer, whose references are pinned.
                unsafe {
                    claim.end(match change {
                        Change::Store(word, _) => Some(Map::<R>::share(word)),
                        _ => None,
                    });
                }
                ended = Some(claim);
            }
            // With an `old`, there is no barrier for the key, which has had its own.
            Ok(Changed { change, old, key })
        };
        while map.write(hash, raw::NIL, offered, &mut release).is_err() {}
        if let Some(claim) = ended {
            if claim.has_starving_waiter() {
                map.fairness.reserve(hash);
            }
            claim.wake();
        }
    }
}

impl<R: Retention> SharedRef<'_, Map<R>> {
    /// The key's value. If the key has none, this stores and returns what `block` returns, even nil.
    ///
    /// When many callers ask at once, one runs its block and the others get that value. A cache counts a
    /// miss only for the caller that runs its block.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let map = SharedRef::initialize(ruby, &object, Map::new())?;
    /// let key = ruby.eval(":answer")?;
    /// map.compute_if_absent(ruby, key, Timeout::NONE, || ruby.eval("6 * 7"))?;
    /// let again = map.compute_if_absent(ruby, key, Timeout::NONE, || unreachable!())?;
    /// assert_eq!(again.inspect(), "42");
    /// # Ok(()) }).unwrap();
    /// ```
    #[inline]
    pub fn compute_if_absent(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        self.compute_if_absent_with(ruby, key, Ttl::Usual, timeout, block)
    }

    #[inline]
    pub(crate) fn compute_if_absent_with(
        self,
        ruby: &Ruby,
        key: Value,
        ttl: Ttl,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        let item = self.look_up(&mut probe, R::note_use)?;
        if item.is_some() {
            self.rules.count(true);
        }
        // SAFETY: it was in the table just now.
        if let Some(value) = unsafe { Map::<R>::open(ruby, item) }? {
            return Ok(value);
        }
        self.give_way(ruby, key, &mut probe, timeout)?;
        self.compute_missing(ruby, &mut probe, ttl, timeout, block)
    }

    #[inline(never)]
    fn compute_missing(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        ttl: Ttl,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        probe.make_storable(ruby, self.seed)?;
        let claim = Change::ClaimOrShare(Owner::current(ruby)?);
        let changed = self.change(ruby, probe, timeout, &[], |old| {
            old.map_or(claim, |_| Change::Keep)
        })?;
        self.rules.count(changed.old.is_some());
        let value = match changed.old {
            // SAFETY: it was in the table just now.
            Some(_) => unsafe { Map::<R>::open(ruby, changed.old) },
            None => self.run(ruby, probe, changed, ttl, |_| block().map(Some)),
        };
        Ok(value?.expect("the block's value is always stored"))
    }

    /// Calls `block` with the key's value or with `None`, and stores and returns the result. A result of nil
    /// removes the key.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let map = SharedRef::initialize(ruby, &object, Map::new())?;
    /// let key = ruby.eval(":lamp")?;
    /// let toggle = |old: Option<_>| Ok(ruby.into_value(old.is_none().then_some("on")));
    /// assert!(map.compute(ruby, key, Timeout::NONE, toggle)?.is_some());
    /// assert!(map.compute(ruby, key, Timeout::NONE, toggle)?.is_none() && map.is_empty());
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn compute(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce(Option<Value>) -> Result<Value, Error>,
    ) -> Result<Option<Value>, Error> {
        self.compute_option(ruby, key, timeout, |old| block(old).map(unless_nil))
    }

    /// As [`compute`](Self::compute), but nil is stored like any other value.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let map = SharedRef::initialize(ruby, &object, Map::new())?;
    /// let key = ruby.eval(":owner")?;
    /// map.upsert(ruby, key, Timeout::NONE, |_| ruby.eval("nil"))?;
    /// assert!(map.contains_key(key)?);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn upsert(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce(Option<Value>) -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        let stored = self.compute_option(ruby, key, timeout, |old| block(old).map(Some))?;
        Ok(stored.expect("the block's value is always stored"))
    }

    fn compute_option(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce(Option<Value>) -> Result<Option<Value>, Error>,
    ) -> Result<Option<Value>, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        self.give_way(ruby, key, &mut probe, timeout)?;
        let claim = Change::Claim(Owner::current(ruby)?);
        let changed = self.change(ruby, &mut probe, timeout, &[], |_| claim)?;
        self.run(ruby, &probe, changed, Ttl::Usual, block)
    }

    /// As [`compute`](Self::compute) if the key has a value. If not, stores `otherwise`, if given.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let map = SharedRef::initialize(ruby, &object, Map::new())?;
    /// let (key, first) = ruby.eval("[:version, 'a']")?;
    /// let succ = |old: magnus::Value| old.funcall("succ", ());
    /// let next = || map.compute_if_present(ruby, key, Some(first), Timeout::NONE, succ);
    /// assert_eq!(next()?.unwrap().to_string(), "a");
    /// assert_eq!(next()?.unwrap().to_string(), "b");
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn compute_if_present(
        self,
        ruby: &Ruby,
        key: Value,
        otherwise: Option<Value>,
        timeout: Timeout,
        block: impl FnOnce(Value) -> Result<Value, Error>,
    ) -> Result<Option<Value>, Error> {
        let claim = |absent, offered: &[VALUE]| {
            let mut probe = Probe::new(key, self.seed)?;
            self.give_way(ruby, key, &mut probe, timeout)?;
            let claim = Change::Claim(Owner::current(ruby)?);
            let decide = |old: Option<VALUE>| old.map_or(absent, |_| claim);
            let changed = self.change(ruby, &mut probe, timeout, offered, decide)?;
            if changed.old.is_none() {
                return Ok(None);
            }
            let block = |old: Option<Value>| block(old.expect("it had one")).map(unless_nil);
            self.run(ruby, &probe, changed, Ttl::Usual, block).map(Some)
        };
        let Some(otherwise) = otherwise else {
            return claim(Change::Keep, &[]).map(Option::flatten);
        };
        self.offering(ruby, (key, otherwise), Ttl::Usual, |offer| {
            let computed = claim(offer.store(), offer.references)?;
            computed.map_or_else(|| self.preview(ruby, offer).map(Some), Ok)
        })
    }

    /// Comes before a claim: lets a writer who has long been waiting for the key go first.
    #[inline]
    fn give_way(
        self,
        ruby: &Ruby,
        key: Value,
        probe: &mut Probe,
        timeout: Timeout,
    ) -> Result<(), Error> {
        if self.fairness.is_reserved(probe.hash) {
            self.fairness.give_way(ruby, timeout.0)?;
            // Another thread may have changed the key meanwhile.
            *probe = Probe::new(key, self.seed)?;
        }
        Ok(())
    }

    /// Runs `block` under the claim just made, and stores its value, or for `None` removes the old.
    fn run(
        self,
        ruby: &Ruby,
        probe: &Probe,
        Changed { change, old, key }: Changed,
        ttl: Ttl,
        block: impl FnOnce(Option<Value>) -> Result<Option<Value>, Error>,
    ) -> Result<Option<Value>, Error> {
        let (Change::Claim(holder) | Change::ClaimOrShare(holder)) = change else {
            unreachable!("every caller has claimed the key");
        };
        let hold = Hold {
            map: self,
            hash: probe.hash,
            key,
            holder,
        };
        // SAFETY: both were in the table just now.
        let (key, old) = unsafe { (raw::value(key), Map::<R>::open(ruby, old)?) };
        let Some(new) = block(old)? else {
            hold.finish(Change::Remove, &[]);
            return Ok(None);
        };
        self.offering(ruby, (key, new), ttl, |offer| {
            let stored = self.preview(ruby, offer)?;
            hold.finish(offer.store(), offer.references);
            Ok(Some(stored))
        })
    }
}

fn unless_nil(value: Value) -> Option<Value> {
    (!value.is_nil()).then_some(value)
}
