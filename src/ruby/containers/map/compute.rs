//! The writes that run a block: once, outside every guard, and holding only its own key.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{
    Entry, Map, Retention, live,
    probe::Probe,
    write::{Change, Changed},
};
use crate::ruby::{
    containers::shared::Shared, owner::Owner, parcel::frozen::frozen_copy, vm::raw,
    wait::timeout::Timeout,
};

/// A key that the running fiber has claimed. It owns no memory, since a fiber can be abandoned.
struct Hold<R: Retention> {
    map: Shared<Map<R>>,
    hash: u64,
    key: VALUE,
    holder: Owner,
    /// What to do on drop: nothing, unless the block gets to its end.
    change: Change,
}

impl<R: Retention> Drop for Hold<R> {
    /// Raises nothing and runs no Ruby code, so a `throw` or a kill that is under way goes on.
    fn drop(&mut self) {
        let (map, hash, key) = (self.map, self.hash, self.key);
        let mut ended = None;
        let mut release =
            |books: &mut _, entries: &mut crate::containers::map::table::Entries<_>| {
                let is_ours = |entry: &Entry<R::Usage>| {
                    entry.key == key
                        && entry
                            .claim
                            .as_ref()
                            .is_some_and(|it| it.holder == self.holder)
                };
                let (mut change, old) = (Change::Keep, Some(key));
                if let Some(entry) = entries.find_mut(hash, is_ours)
                    && let Some(claim) = entry.claim.take()
                {
                    if !claim.is_outdated() {
                        change = self.change;
                    }
                    if let Err(obstacle) = map.alter(books, hash, entry, change) {
                        entry.claim = Some(claim);
                        return Err(obstacle);
                    }
                    if entry.is_void() {
                        entries.remove(hash, Entry::is_void);
                    }
                    let stored = if let Change::Store(value) = change {
                        Some(value)
                    } else {
                        None
                    };
                    // SAFETY: the value is shareable, and on our stack.
                    unsafe { claim.end(stored) };
                    ended = Some(claim);
                }
                // With an `old`, there is no barrier for the key, which has had its own.
                Ok(Changed { change, old, key })
            };
        while map
            .write(hash, &[self.change.value()], &mut release)
            .is_err()
        {}
        if let Some(claim) = ended {
            if claim.has_starving_waiter() {
                map.fairness.reserve(hash);
            }
            claim.wake();
        }
    }
}

impl<R: Retention> Shared<Map<R>> {
    /// The key's value. If it has none, stores what `block` returns, nil too. Of many who ask at once,
    /// one runs its block and the rest get that value. A cache counts a miss for that one alone.
    #[inline]
    pub fn compute_if_absent(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        let Some(value) = self.look_up(&mut probe, R::note_use)? else {
            self.give_way(ruby, key, &mut probe, timeout)?;
            return self.compute_missing(ruby, &mut probe, timeout, block);
        };
        self.rules.count(true);
        Ok(value)
    }

    #[inline(never)]
    fn compute_missing(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        timeout: Timeout,
        block: impl FnOnce() -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        probe.make_storable(ruby, self.seed)?;
        let claim = Change::ClaimOrShare(Owner::current(ruby)?);
        let changed = self.change(ruby, probe, timeout, raw::NIL, |old| {
            old.map_or(claim, |_| Change::Keep)
        })?;
        self.rules.count(changed.old.is_some());
        // SAFETY: it has been on our stack since it was in the table.
        if let Some(value) = unsafe { live(changed.old) } {
            return Ok(value);
        }
        let stored = self.run(ruby, probe, changed, |_| block().map(Some))?;
        Ok(stored.expect("the block's value is always stored"))
    }

    /// Stores what `block` makes of the key's value, or of `None`, and returns it. Nil removes the value.
    pub fn compute(
        self,
        ruby: &Ruby,
        key: Value,
        timeout: Timeout,
        block: impl FnOnce(Option<Value>) -> Result<Value, Error>,
    ) -> Result<Option<Value>, Error> {
        let mut probe = Probe::new(key, self.seed)?;
        self.give_way(ruby, key, &mut probe, timeout)?;
        let claim = Change::Claim(Owner::current(ruby)?);
        let changed = self.change(ruby, &mut probe, timeout, raw::NIL, |_| claim)?;
        self.run(ruby, &probe, changed, |old| block(old).map(unless_nil))
    }

    /// As [`compute`](Self::compute) if the key has a value. If not, stores `otherwise`, if given.
    pub fn compute_if_present(
        self,
        ruby: &Ruby,
        key: Value,
        otherwise: Option<Value>,
        timeout: Timeout,
        block: impl FnOnce(Value) -> Result<Value, Error>,
    ) -> Result<Option<Value>, Error> {
        let otherwise = otherwise.map(|it| frozen_copy(ruby, it)).transpose()?;
        let absent = otherwise.map_or(Change::Keep, |it| Change::Store(it.as_raw()));
        let mut probe = Probe::new(key, self.seed)?;
        self.give_way(ruby, key, &mut probe, timeout)?;
        let claim = Change::Claim(Owner::current(ruby)?);
        let changed = self.change(ruby, &mut probe, timeout, absent.value(), |old| {
            old.map_or(absent, |_| claim)
        })?;
        // SAFETY: it has been on our stack since it was in the table.
        let Some(old) = (unsafe { live(changed.old) }) else {
            return Ok(otherwise);
        };
        self.run(ruby, &probe, changed, |_| block(old).map(unless_nil))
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
        block: impl FnOnce(Option<Value>) -> Result<Option<Value>, Error>,
    ) -> Result<Option<Value>, Error> {
        let (Change::Claim(holder) | Change::ClaimOrShare(holder)) = change else {
            unreachable!("every caller has claimed the key");
        };
        let mut hold = Hold {
            map: self,
            hash: probe.hash,
            key,
            holder,
            change: Change::Keep,
        };
        // SAFETY: it has been on our stack since it was in the table.
        let new = block(unsafe { live(old) })?;
        let new = new.map(|new| frozen_copy(ruby, new)).transpose()?;
        hold.change = new.map_or(Change::Remove, |new| Change::Store(new.as_raw()));
        Ok(new)
    }
}

fn unless_nil(value: Value) -> Option<Value> {
    (!value.is_nil()).then_some(value)
}
