//! The one way in which an entry changes.

use std::sync::{Arc, atomic::Ordering::*};

use magnus::{Error, Ruby};
use rb_sys::VALUE;

use super::{
    Entry, Map, Retention, cards,
    claim::{self, Claim},
    probe::Probe,
};
use crate::{
    containers::map::table::Entries,
    ruby::{
        containers::shared::Shared,
        gc::memory,
        owner::{Owner, fairness::PATIENCE},
        vm::raw,
        wait::timeout::Timeout,
    },
    wait::Deadline,
};

/// What a writer makes of the value that it finds. A stored value is shareable, and on its stack.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Keep,
    Store(VALUE),
    Remove,
    /// Hold the key for a block.
    Claim(Owner),
    /// As `Claim`, but be content with what another's block stores meanwhile.
    ClaimOrShare(Owner),
}

impl Change {
    /// The value that it stores, or else nil.
    #[inline]
    pub(super) fn value(self) -> VALUE {
        match self {
            Self::Store(value) => value,
            _ => raw::NIL,
        }
    }
}

/// A change that has been made.
#[derive(Clone, Copy)]
pub(super) struct Changed {
    pub(super) change: Change,
    /// The value before it. It is safe until the next safepoint, and then while on the stack.
    pub(super) old: Option<VALUE>,
    /// The stored key, if there is or was one.
    pub(super) key: VALUE,
}

/// Why a change can't be made yet.
pub(super) enum Obstacle {
    Doubt,
    NoKey,
    Crowded,
    NoRoom,
    /// The key's segment has just split.
    Moved,
    /// The claim, which we have joined, its key, and what we would do if there were no value.
    Claimed(Arc<Claim>, VALUE, Change),
}

impl<R: Retention> Shared<Map<R>> {
    /// Shows `decide` the key's value once no block holds the key, and does as it says, in one step.
    ///
    /// `decide` runs inside a guard, and perhaps several times. It may store `offer`, which is on the
    /// caller's stack, or an immediate.
    #[inline]
    pub(super) fn change(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        timeout: Timeout,
        offer: VALUE,
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Result<Changed, Error> {
        if R::SWAPS_IN_PLACE
            && let Some((changed, card)) = self.swap(probe, offer, &decide)
        {
            // SAFETY: the value is on the caller's stack.
            unsafe { self.written_under(card, changed.change.value()) };
            return Ok(changed);
        }
        self.change_alone(ruby, probe, timeout, offer, &decide)
    }

    /// Replaces one value with another as a mere consumer, if that is all it takes.
    #[inline]
    fn swap(
        self,
        probe: &Probe,
        offer: VALUE,
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Option<(Changed, VALUE)> {
        // SAFETY: it is on the caller's stack.
        let forewarned = unsafe { self.will_write_under(probe.hash, &[offer]) };
        self.table.read(probe.hash, |entries, segment| {
            let entry = probe.find(entries).ok()?;
            let entry = entry.filter(|it| it.claim.is_none() && forewarned.is(segment))?;
            let mut old = entry.stored()?;
            let change = loop {
                match decide(Some(old)) {
                    Change::Keep => break Change::Keep,
                    // AcqRel: we publish one object, and may return the other.
                    Change::Store(new) => {
                        match entry
                            .value
                            .compare_exchange(old as _, new as _, AcqRel, Acquire)
                        {
                            Ok(_) => break Change::Store(new),
                            Err(newer) => old = newer as VALUE,
                        }
                    }
                    _ => return None,
                }
            };
            let (old, key) = (Some(old), entry.key);
            Some((Changed { change, old, key }, cards::of(segment)))
        })
    }

    #[inline(never)]
    fn change_alone(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        timeout: Timeout,
        offer: VALUE,
        decide: &dyn Fn(Option<VALUE>) -> Change,
    ) -> Result<Changed, Error> {
        memory::report(ruby)?;
        let mut patience = None;
        loop {
            let offers = [offer, probe.storable().unwrap_or(raw::NIL)];
            let attempt = self.write(probe.hash, &offers, |books, entries| {
                self.apply(books, entries, probe, decide)
            });
            match attempt {
                Ok(changed) => return Ok(changed),
                Err(Obstacle::Doubt) => probe.resolve(&self.table)?,
                Err(Obstacle::NoKey) => probe.make_storable(ruby, self.seed)?,
                Err(Obstacle::Crowded) => self.split(probe.hash)?,
                Err(Obstacle::NoRoom | Obstacle::Moved) => {}
                Err(Obstacle::Claimed(claim, key, wish)) => {
                    probe.adopt(key);
                    if patience
                        .get_or_insert(Deadline::after(PATIENCE))
                        .has_passed()
                    {
                        claim.insist();
                    }
                    let shared = claim::wait(ruby, claim, &self.waiters, timeout)?;
                    if let (Some(value), Change::ClaimOrShare(_)) = (shared, wish) {
                        let old = Some(magnus::rb_sys::AsRawValue::as_raw(value));
                        let change = Change::Keep;
                        return Ok(Changed { change, old, key });
                    }
                }
            }
        }
    }

    /// Runs `apply` alone in the segment of `hash`, making room if it asks, and then the barriers.
    /// `offers` are the objects that it may put in, and are on the caller's stack.
    pub(super) fn write(
        self,
        hash: u64,
        offers: &[VALUE],
        mut apply: impl FnMut(&mut R::Books, &mut Entries<Entry<R::Usage>>) -> Result<Changed, Obstacle>,
    ) -> Result<Changed, Obstacle> {
        // SAFETY: they are on the caller's stack.
        let forewarned = unsafe { self.will_write_under(hash, offers) };
        let (changed, card) = self.rules.with_books(&self.table, |books| {
            loop {
                let applied = self.table.write(hash, |entries, segment| {
                    if !forewarned.is(segment) {
                        return Err(Obstacle::Moved);
                    }
                    apply(books, entries).map(|changed| (changed, cards::of(segment)))
                });
                if !matches!(applied, Err(Obstacle::NoRoom)) || !R::make_room(books, &self.table) {
                    return applied;
                }
            }
        })?;
        // SAFETY: no safepoint has passed since the change, and both are on our stack.
        unsafe {
            self.written_under(card, changed.change.value());
            if changed.old.is_none() && !matches!(changed.change, Change::Keep | Change::Remove) {
                self.written_under(card, changed.key);
            }
        }
        Ok(std::hint::black_box(changed))
    }

    fn apply(
        self,
        books: &mut R::Books,
        entries: &mut Entries<Entry<R::Usage>>,
        probe: &Probe,
        decide: &dyn Fn(Option<VALUE>) -> Change,
    ) -> Result<Changed, Obstacle> {
        let Some(entry) = probe.find_mut(entries).map_err(|_| Obstacle::Doubt)? else {
            return self.add(books, entries, probe, decide(None));
        };
        let (old, key) = (Map::<R>::value_of(entry), entry.key);
        let change = decide(old);
        if let Some(claim) = &entry.claim {
            // One who only wants a value, and finds one, is a reader.
            if matches!(
                (change, decide(None)),
                (Change::Keep, Change::ClaimOrShare(_))
            ) {
                return Ok(Changed { change, old, key });
            }
            if !claim.holder.is_gone() {
                return Err(Obstacle::Claimed(claim.join(), key, change));
            }
        }
        self.alter(books, probe.hash, entry, change)?;
        if entry.is_void() {
            entries.remove(probe.hash, Entry::is_void);
        }
        Ok(Changed { change, old, key })
    }

    /// Makes the change, and ends whatever claim there was. The entry may be left void.
    pub(super) fn alter(
        self,
        books: &mut R::Books,
        hash: u64,
        entry: &mut Entry<R::Usage>,
        change: Change,
    ) -> Result<(), Obstacle> {
        let is_new = entry.stored().is_none();
        match change {
            Change::Store(_) if !self.rules.admit(books, hash, &mut entry.usage, is_new) => {
                return Err(Obstacle::NoRoom);
            }
            Change::Store(value) => entry.set(value),
            Change::Remove if !is_new => {
                self.rules.dismiss(books, &mut entry.usage);
                entry.set(raw::UNDEF);
            }
            _ => {}
        }
        entry.claim = match change {
            Change::Claim(holder) | Change::ClaimOrShare(holder) => Some(Claim::new(holder)),
            _ => None,
        };
        Ok(())
    }

    fn add(
        self,
        books: &mut R::Books,
        entries: &mut Entries<Entry<R::Usage>>,
        probe: &Probe,
        change: Change,
    ) -> Result<Changed, Obstacle> {
        let old = None;
        if matches!(change, Change::Keep | Change::Remove) {
            let key = raw::UNDEF;
            return Ok(Changed { change, old, key });
        }
        let key = probe.storable().ok_or(Obstacle::NoKey)?;
        if entries.is_at_capacity() {
            // Nobody may ever write again the keys that abandoned fibers were computing.
            entries.remove_all(|entry| {
                entry.stored().is_none()
                    && entry.claim.as_ref().is_some_and(|it| it.holder.is_gone())
            });
        }
        if self.table.is_crowded(probe.hash, entries) {
            return Err(Obstacle::Crowded);
        }
        let mut entry = Entry {
            key,
            value: (raw::UNDEF as usize).into(),
            claim: None,
            usage: R::Usage::default(),
        };
        self.alter(books, probe.hash, &mut entry, change)?;
        entries.add(probe.hash, entry);
        Ok(Changed { change, old, key })
    }

    /// Removes every entry that isn't stored meanwhile, without waiting for blocks. What a block of
    /// another fiber is computing counts as stored before, and so is dropped too.
    pub fn clear(self, ruby: &Ruby) -> Result<(), Error> {
        let caller = Owner::current(ruby)?;
        let clear = |books: &mut R::Books, entry: &mut Entry<R::Usage>| {
            if entry.stored().is_some() {
                self.rules.dismiss(books, &mut entry.usage);
                entry.set(raw::UNDEF);
            }
            let claim = entry.claim.as_ref().filter(|it| !it.holder.is_gone());
            claim
                .filter(|it| it.holder != caller)
                .inspect(|it| it.outdate());
            claim.is_none()
        };
        self.table.walk(|segment| {
            self.rules.with_books(&self.table, |books| {
                segment.write_own(|entries| {
                    entries.remove_all(|entry| clear(books, entry));
                    segment.is_leaf()
                })
            })
        });
        self.rules.with_books(&self.table, R::cleared);
        Ok(())
    }
}
