//! How a value is held: as a shareable object, or in a cache that copies, as a parcel.

use std::{
    mem::ManuallyDrop,
    sync::atomic::{AtomicUsize, Ordering::*},
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{Map, Retention, Rules, write::Change};
use crate::{
    containers::cache::{expiry::Ttl, order::Terms},
    ruby::{
        containers::shared::SharedRef,
        gc::memory,
        parcel::{
            format::item::Item,
            frozen::frozen_copy,
            unfrozen::{self, with_unfrozen_item},
        },
        vm::raw,
    },
};

/// What an entry takes beside its key and its parcel: its bucket, its place in the order of eviction, the
/// hash that is remembered after it, and the slack of those tables and of malloc.
const ENTRY_BYTES: usize = 192;

/// An entry's value. It owns the [word](Item::word) of an item, or holds `UNDEF` for none.
pub(super) struct Slot(AtomicUsize);

impl Slot {
    pub(super) fn empty() -> Self {
        Self(AtomicUsize::new(raw::UNDEF as usize))
    }

    #[inline]
    pub(super) fn word(&self) -> Option<VALUE> {
        // Acquire: see the object as the consumer that swapped it in had built it.
        Some(self.0.load(Acquire) as VALUE).filter(|&word| word != raw::UNDEF)
    }

    /// Replaces the value, and tells `rules` of each parcel that comes or goes.
    #[inline]
    pub(super) fn set<R: Rules>(&mut self, rules: &R, item: Option<Item>) {
        item.iter().for_each(|item| rules.hold(item));
        rules.release(&self.replace(item));
    }

    #[inline]
    fn replace(&mut self, item: Option<Item>) -> Item {
        let word = item.map_or(raw::UNDEF, |item| ManuallyDrop::new(item).word());
        let old = std::mem::replace(self.0.get_mut(), word as usize);
        // SAFETY: we owned that word, and `UNDEF` is an immediate.
        ManuallyDrop::into_inner(unsafe { Item::from_word(old as VALUE) })
    }

    /// Replaces `old` with `new`, or returns the word that is there instead.
    ///
    /// # Safety
    ///
    /// Neither is a parcel, which another consumer could be reading.
    #[inline]
    pub(super) unsafe fn swap(&self, old: VALUE, new: VALUE) -> Result<(), VALUE> {
        // AcqRel: we publish one object, and may return the other.
        let swapped = (self.0).compare_exchange(old as _, new as _, AcqRel, Acquire);
        swapped.map(drop).map_err(|newer| newer as VALUE)
    }

    /// The value, if it is a heap object. What a parcel refers to is [marked by the map](Rules::hold).
    #[inline]
    pub(super) fn object(&self) -> Option<VALUE> {
        // SAFETY: only the word's tag is read.
        let object = unsafe { Item::from_word(self.word()?) }.as_shared();
        object.filter(|&object| raw::is_heap(object))
    }
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        self.replace(None);
    }
}

/// A value that is ready to be stored. Its item is alive, and its references are pinned.
#[derive(Clone, Copy)]
pub(super) struct Offer<'call> {
    word: VALUE,
    pub(super) terms: Terms,
    /// All the objects that it refers to, and perhaps some immediates.
    pub(super) references: &'call [VALUE],
}

impl Offer<'_> {
    #[inline]
    pub(super) fn store(self) -> Change {
        Change::Store(self.word, self.terms)
    }

    /// The object that is stored, unless it is a parcel.
    #[inline]
    pub(super) fn object(self) -> Option<Value> {
        // SAFETY: its item is alive, and an object is pinned.
        unsafe {
            Item::from_word(self.word)
                .as_shared()
                .map(|it| raw::value(it))
        }
    }
}

impl<R: Retention> Map<R> {
    /// Another owner of `word`.
    ///
    /// # Safety
    ///
    /// It belongs to a slot whose guard the caller is in, or to an [`Offer`].
    #[inline(always)]
    pub(super) unsafe fn share(word: VALUE) -> Item {
        match R::MAY_COPY {
            // SAFETY: the caller's promise.
            true => (unsafe { Item::from_word(word) }.share()).expect("no IO is moved into a map"),
            false => Item::shared(word),
        }
    }

    /// The object for a reader: the stored one, or a new copy.
    ///
    /// # Safety
    ///
    /// `item` was in the table at the last safepoint or since, or its references are pinned.
    #[inline(always)]
    pub(super) unsafe fn open(ruby: &Ruby, item: Option<Item>) -> Result<Option<Value>, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            match item {
                Some(item) if R::MAY_COPY => unfrozen::read(ruby, &item).map(Some),
                _ => Ok(item.map(|item| raw::value(ManuallyDrop::new(item).word()))),
            }
        }
    }
}

impl<R: Retention> SharedRef<'_, Map<R>> {
    /// Makes `value` ready to be stored under `key`, for as long as `write` runs.
    #[inline(always)]
    pub(super) fn offering<T>(
        self,
        ruby: &Ruby,
        (key, value): (Value, Value),
        ttl: Ttl,
        write: impl FnOnce(Offer<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut terms = self.terms(ruby, key, ttl)?;
        if self.rules.is_copying() {
            return with_unfrozen_item(ruby, value, |item, references| {
                terms.bytes += item.bytes();
                let word = item.word();
                write(Offer {
                    word,
                    terms,
                    references,
                })
            });
        }
        let references = &[frozen_copy(ruby, value)?.as_raw()];
        write(Offer {
            word: references[0],
            terms,
            references,
        })
    }

    /// The terms for storing an immediate under `key`. Other threads may run here, and change the key, so it
    /// comes before the key is hashed or after it is stored.
    #[inline(always)]
    pub(super) fn terms(self, ruby: &Ruby, key: Value, ttl: Ttl) -> Result<Terms, Error> {
        memory::report(ruby)?;
        let bytes = match self.rules.is_copying() {
            true => ENTRY_BYTES + unfrozen::bytes_as_objects(ruby, key)?,
            false => 0,
        };
        Ok(Terms { ttl, bytes })
    }

    /// What a read will return once `offer` is stored.
    #[inline(always)]
    pub(super) fn preview(self, ruby: &Ruby, offer: Offer<'_>) -> Result<Value, Error> {
        // SAFETY: it is an offer.
        let value = unsafe { Map::<R>::open(ruby, Some(Map::<R>::share(offer.word))) }?;
        Ok(value.expect("there was an item"))
    }
}
