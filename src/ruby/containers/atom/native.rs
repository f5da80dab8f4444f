//! An atom as native threads use it.
//!
//! Once it is lent, the atom keeps a translation beside its value, and both change under one lock. A
//! native thread can't make an object, so it stores only the translation, and Ruby builds from that.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{Atom, UNBUILT};
use crate::ruby::{
    containers::lending::{Lender, RootedItem},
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

    /// Builds the value that a native thread has stored, and stores that unless another has come since.
    /// Returns it if the caller now owes the write barrier.
    #[cold]
    pub(super) fn build(
        &self,
        ruby: &Ruby,
        before_storing: impl FnOnce(Value),
    ) -> Result<Option<Value>, Error> {
        let Some(stored) = self
            .translation
            .with(|it| it.clone().filter(|_| self.load() == UNBUILT))
        else {
            return Ok(None);
        };
        // SAFETY: what a native thread stores has no references.
        let value = frozen_copy(ruby, unsafe { stored.rebuild(ruby) }?)?;
        before_storing(value);
        Ok(self.translation.with(|current| {
            // We keep `stored`, so no other parcel has the address of its bytes.
            let address = |it: &Item| it.translation().ok().map(<[u8]>::as_ptr);
            let is_current = current
                .as_ref()
                .is_some_and(|it| address(it) == address(&stored));
            let store = || {
                (self.value).compare_exchange(
                    UNBUILT as usize,
                    value.as_raw() as usize,
                    SeqCst,
                    Acquire,
                )
            };
            (is_current && store().is_ok()).then_some(value)
        }))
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
