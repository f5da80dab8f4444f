//! The one way in which an entry changes.

use std::sync::Arc;

use magnus::{Error, Ruby};
use rb_sys::VALUE;

use super::{
    Entry, Map, Retention, cards,
    claim::{self, Claim},
    probe::Probe,
    slot::Slot,
};
use crate::{
    containers::{cache::order::Terms, map::table::Entries},
    ruby::{
        containers::shared::SharedRef,
        owner::{Owner, fairness::PATIENCE},
        parcel::format::item::Item,
        vm::{raw, version::FORK_CUTS_IN},
        wait::timeout::Timeout,
    },
    wait::Deadline,
};

/// What a writer makes of the value that it finds.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Keep,
    /// The word of an [`Offer`](super::slot::Offer), or an immediate.
    Store(VALUE, Terms),
    Remove,
    /// Hold the key for a block.
    Claim(Owner),
    /// As `Claim`, but be content with what another's block stores meanwhile.
    ClaimOrShare(Owner),
}

/// A change that has been made.
pub(super) struct Changed {
    pub(super) change: Change,
    /// The value before it. Its references are safe until the next safepoint.
    pub(super) old: Option<Item>,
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

impl<R: Retention> SharedRef<'_, Map<R>> {
    /// Shows `decide` the key's value once no block holds the key, and does as it says, in one step.
    ///
    /// `decide` runs inside a guard, and perhaps several times. It may store an immediate, or an offer
    /// whose references are `offered`.
    #[inline]
    pub(super) fn change(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        timeout: Timeout,
        offered: &[VALUE],
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Result<Changed, Error> {
        if R::SWAPS_IN_PLACE
            && let Some((changed, card)) = self.swap(probe, offered, &decide)
        {
            // SAFETY: an offer's references are pinned.
            unsafe { self.changed_under(card, changed.change, offered) };
            return Ok(changed);
        }
        self.change_alone(ruby, probe, timeout, offered, &decide)
    }

    /// Replaces one value with another as a mere consumer, if that is all it takes.
    #[inline]
    fn swap(
        self,
        probe: &Probe,
        offered: &[VALUE],
        decide: impl Fn(Option<VALUE>) -> Change,
    ) -> Option<(Changed, VALUE)> {
        // SAFETY: an offer's references are pinned.
        let forewarned = unsafe { self.will_write_under(probe.hash, offered) };
        self.table.read(probe.hash, |entries, segment| {
            let entry = probe.find(entries).ok()?;
            let entry = entry.filter(|it| it.claim.is_none() && forewarned.is(segment))?;
            let mut old = entry.value.word()?;
            let change = loop {
                match decide(Some(old)) {
                    Change::Keep => break Change::Keep,
                    // SAFETY: what swaps in place holds no parcels.
                    store @ Change::Store(new, _) => match unsafe { entry.value.swap(old, new) } {
                        Ok(()) => break store,
                        Err(newer) => old = newer,
                    },
                    _ => return None,
                }
            };
            let (old, key) = (Some(Item::shared(old)), entry.key);
            Some((Changed { change, old, key }, cards::of(segment)))
        })
    }

    #[inline(never)]
    fn change_alone(
        self,
        ruby: &Ruby,
        probe: &mut Probe,
        timeout: Timeout,
        offered: &[VALUE],
        decide: &dyn Fn(Option<VALUE>) -> Change,
    ) -> Result<Changed, Error> {
        let mut patience = None;
        loop {
            let key = probe.storable().unwrap_or(raw::NIL);
            let attempt = self.write(probe.hash, key, offered, |books, entries| {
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
                    let old = claim::wait(ruby, claim, &self.waiters, timeout)?;
                    if let (Some(_), Change::ClaimOrShare(_)) = (&old, wish) {
                        let change = Change::Keep;
                        return Ok(Changed { change, old, key });
                    }
                }
            }
        }
    }

    /// Runs `apply` alone in the segment of `hash`, making room if it asks, and then the barriers.
    /// `key` and `offered` are the objects that it may put in, and are pinned.
    pub(super) fn write(
        self,
        hash: u64,
        key: VALUE,
        offered: &[VALUE],
        mut apply: impl FnMut(&mut R::Books, &mut Entries<Entry<R::Usage>>) -> Result<Changed, Obstacle>,
    ) -> Result<Changed, Obstacle> {
        let marked_by_card = match offered {
            &[value] => [value, key],
            _ => [raw::NIL, key],
        };
        // SAFETY: they are pinned.
        let forewarned = unsafe {
            if FORK_CUTS_IN && self.rules.is_copying() {
                offered.iter().for_each(|&it| self.written_under(0, it));
            }
            self.will_write_under(hash, &marked_by_card)
        };
        let (changed, card) = self.rules.with_books(&self.table, |books| {
            loop {
                let applied = self.table.write(hash, |entries, segment| {
                    if !forewarned.is(segment) {
                        return Err(Obstacle::Moved);
                    }
                    apply(books, entries).map(|changed| (changed, cards::of(segment)))
                });
                if !matches!(applied, Err(Obstacle::NoRoom))
                    || !self.rules.make_room(books, &self.table)
                {
                    return applied;
                }
            }
        })?;
        // SAFETY: no safepoint has passed since the change, and all are pinned.
        unsafe {
            self.changed_under(card, changed.change, offered);
            if changed.old.is_none() && !matches!(changed.change, Change::Keep | Change::Remove) {
                self.written_under(card, changed.key);
            }
        }
        Ok(std::hint::black_box(changed))
    }

    /// The write barriers for a value that `change` has stored.
    ///
    /// # Safety
    ///
    /// `offered` are its references, and have been pinned since.
    #[inline]
    unsafe fn changed_under(self, card: VALUE, change: Change, offered: &[VALUE]) {
        if let Change::Store(word, _) = change {
            // SAFETY: the caller's promise. Only the word's tag is read.
            unsafe {
                // The map itself marks what its parcels refer to.
                let is_parcel = R::MAY_COPY && Item::from_word(word).as_shared().is_none();
                let card = if is_parcel { 0 } else { card };
                offered.iter().for_each(|&it| self.written_under(card, it));
            }
        }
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
        // SAFETY: we are in the slot's guard.
        let old = old.map(|word| unsafe { Map::<R>::share(word) });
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
        let is_new = entry.value.word().is_none();
        match change {
            Change::Store(word, terms) if R::can_hold(books, terms) => {
                if !(self.rules).admit(books, hash, &mut entry.usage, is_new, terms) {
                    return Err(Obstacle::NoRoom);
                }
                // SAFETY: it is an offer's word, or an immediate.
                entry
                    .value
                    .set(&self.rules, Some(unsafe { Map::<R>::share(word) }));
            }
            // A value that is too large still outdates the old one.
            Change::Store(..) | Change::Remove if !is_new => {
                self.rules.dismiss(books, &mut entry.usage);
                entry.value.set(&self.rules, None);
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
                entry.value.word().is_none()
                    && entry.claim.as_ref().is_some_and(|it| it.holder.is_gone())
            });
        }
        if self.table.is_crowded(probe.hash, entries) {
            return Err(Obstacle::Crowded);
        }
        let mut entry = Entry {
            key,
            value: Slot::empty(),
            claim: None,
            usage: R::Usage::default(),
        };
        self.alter(books, probe.hash, &mut entry, change)?;
        if !entry.is_void() {
            entries.add(probe.hash, entry);
        }
        Ok(Changed { change, old, key })
    }

    /// Removes every entry, without waiting for the blocks that are computing values.
    ///
    /// An entry that is stored meanwhile may stay. A value that another fiber's block is computing counts as
    /// stored before the call, so it is dropped too.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let map = SharedRef::initialize(ruby, &object, Map::new())?;
    /// map.put(ruby, ruby.into_value("key"), ruby.into_value(1), Timeout::NONE)?;
    /// map.clear(ruby)?;
    /// assert!(map.is_empty());
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn clear(self, ruby: &Ruby) -> Result<(), Error> {
        let caller = Owner::current(ruby)?;
        let clear = |books: &mut R::Books, entry: &mut Entry<R::Usage>| {
            if entry.value.word().is_some() {
                self.rules.dismiss(books, &mut entry.usage);
                entry.value.set(&self.rules, None);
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
