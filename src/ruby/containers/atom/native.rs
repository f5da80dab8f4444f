//! An atom as native threads use it.
//!
//! Once it is lent, the atom keeps a translation beside its value, and both change under one lock. A
//! native thread can't make an object, so it stores only the translation, and Ruby builds from that.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{Atom, Replaced, UNBUILT};
use crate::ruby::{
    containers::{
        lending::{self, Lender, RootedItem},
        shared::SharedRef,
    },
    parcel::{format::item::Item, frozen::frozen_copy},
    vm::raw,
};

impl Atom {
    /// From now on the atom keeps a translation. A writer that missed that calls this afterwards.
    pub(in crate::ruby::containers) fn translate_value(
        &self,
        ruby: &Ruby,
        lender: &mut Lender,
    ) -> Result<(), Error> {
        // SeqCst, as are the writes: we see a writer's value, or it sees the flag.
        self.is_lent.store(true, SeqCst);
        loop {
            let value = self.value.load(SeqCst) as VALUE;
            let is_current =
                |it: &mut Option<Item>| it.as_ref().and_then(Item::as_reference) == Some(value);
            if value == UNBUILT || self.translation.with(is_current) {
                return Ok(());
            }
            // SAFETY: the atom was marking the value just now, and then it is on our stack.
            let translation = unsafe { lender.translate(ruby, &Item::shared(value), None) }?;
            self.exchange_both(value, value, translation);
        }
    }

    /// Both values are on the caller's stack, and `translation` is that of `new`.
    pub(super) fn exchange_both(&self, old: VALUE, new: VALUE, translation: Item) -> bool {
        // The loser is dropped outside the lock.
        let (exchanged, _loser) = self.translation.with(|current| {
            // Relaxed on failure: that value isn't used.
            match (self.value).compare_exchange(old as usize, new as usize, SeqCst, Relaxed) {
                Ok(_) => (true, current.replace(translation)),
                Err(_) => (false, Some(translation)),
            }
        });
        exchanged
    }

    /// # Safety
    ///
    /// The atom is lent.
    pub(crate) unsafe fn get_natively(&self) -> RootedItem {
        self.translation.with(|current| {
            let item = current.clone().unwrap_or(Item::shared(raw::NIL));
            // SAFETY: the caller's promise, and the atom's marker takes this lock.
            unsafe { RootedItem::new(item) }
        })
    }

    /// `item` has no references, and nothing in it is opaque.
    pub(crate) fn set_natively(&self, item: RootedItem) {
        // Dropped outside the lock.
        let _old = self.translation.with(|current| {
            // SeqCst: see `translate_value`.
            self.value.store(UNBUILT as usize, SeqCst);
            current.replace(item.item)
        });
        self.waiters.notify_all();
    }
}

impl SharedRef<'_, Atom> {
    /// Builds the value that a native thread has stored, or returns `None` if another caller has.
    ///
    /// If the atom has been written meanwhile, the result isn't stored. It was the value during the
    /// call all the same, and to start again would let a fast writer keep the caller here for good.
    #[cold]
    pub(super) fn build(self, ruby: &Ruby) -> Result<Option<Value>, Error> {
        let unbuilt = |it: &mut Option<Item>| it.clone().filter(|_| self.load() == UNBUILT);
        let Some(stored) = self.translation.with(unbuilt) else {
            return Ok(None);
        };
        let built = build(ruby, &stored)?;
        self.prepare(built);
        // We keep `stored`, so no other parcel has the address of its bytes.
        let address = |it: &Item| it.translation().ok().map(<[u8]>::as_ptr);
        let outcome = self.translation.with(|current| {
            let (from, to) = (UNBUILT as usize, built.as_raw() as usize);
            (current.as_ref().map(address) == Some(address(&stored)))
                .then(|| self.value.compare_exchange(from, to, SeqCst, SeqCst))
        });
        match outcome {
            Some(Ok(_)) => self.announce(built),
            // SAFETY: the atom was marking it just now, and we have the GVL.
            Some(Err(anothers)) => return Ok(Some(unsafe { raw::value(anothers as VALUE) })),
            None => {}
        }
        Ok(Some(built))
    }

    /// Stores `new`, which is shareable, without building the value that it replaces.
    #[cold]
    pub(super) fn replace_lent(self, ruby: &Ruby, new: Value) -> Result<Replaced, Error> {
        // SAFETY: it is on our stack, and shareable.
        let translation = unsafe { lending::translate(ruby, &Item::shared(new.as_raw()), None) }?;
        self.prepare(new);
        let (old, old_translation) = self.translation.with(|current| {
            // SeqCst: see `translate_value`.
            let old = self.value.swap(new.as_raw() as usize, SeqCst);
            (old as VALUE, current.replace(translation))
        });
        self.announce(new);
        Ok(match (old, old_translation) {
            (UNBUILT, stored) => Replaced::Unbuilt(stored.expect("they were stored together")),
            // SAFETY: the atom was marking it until just now, and a barrier is no safepoint.
            (old, _) => Replaced::Built(unsafe { raw::value(old) }),
        })
    }
}

/// The value for what a native thread has `stored`.
pub(super) fn build(ruby: &Ruby, stored: &Item) -> Result<Value, Error> {
    // SAFETY: what a native thread stores has no references.
    frozen_copy(ruby, unsafe { stored.rebuild(ruby) }?)
}
