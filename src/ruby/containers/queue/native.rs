//! A queue as native threads use it: without the GVL, and with no call into Ruby.

use std::{
    collections::hash_map::Entry,
    sync::atomic::Ordering::{Acquire, Release},
};

use magnus::{Error, Ruby, Value};
use rustc_hash::FxHashMap;

use super::Queue;
use crate::{
    containers::{PopError, PushError},
    ruby::{
        containers::shared::Shared,
        gc::{native_ref::NativeRef, roots::Roots},
        parcel::{
            format::item::{self, Item},
            pack::{Packer, Transfer},
            translate::translate,
        },
    },
    wait::Deadline,
};

/// An item outside any queue, which any thread may keep for as long as it likes.
pub(crate) struct RootedItem {
    item: Item,
    roots: Roots,
}

impl RootedItem {
    /// Packs `value` as a push would.
    pub(crate) fn from_value(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        let mut packer = Packer::new(Transfer::Copy);
        let item = packer.pack(ruby, value)?;
        // SAFETY: the packer pins the references, which a translation shares with its item.
        unsafe {
            let item = translate(ruby, &item)?;
            let roots = item::root([&item]);
            Ok(Self { item, roots })
        }
    }

    /// # Safety
    ///
    /// `bytes` have passed [`validate`](crate::portable::validate).
    #[inline]
    pub(crate) unsafe fn from_portable(bytes: &[u8]) -> Self {
        Self {
            // SAFETY: the caller's promise.
            item: unsafe { Item::foreign(bytes) },
            roots: Roots::default(),
        }
    }

    pub(crate) fn item(&self) -> &Item {
        &self.item
    }

    pub(crate) fn into_value(self, ruby: &Ruby) -> Result<Value, Error> {
        // SAFETY: the references are rooted until we return.
        unsafe { self.item.into_value(ruby) }
    }
}

impl Shared<Queue> {
    /// Lends the queue to native threads. From then on every item in it is translated for them.
    pub(crate) fn open(self, ruby: &Ruby) -> Result<NativeRef<Queue>, Error> {
        // Acquire and Release: whoever skips the work enters the guard after it was done.
        if !self.backlog_translated.load(Acquire) {
            self.expect_objects();
            self.items.admit_only(Item::is_translated);
            self.translate_backlog(ruby)?;
            self.backlog_translated.store(true, Release);
        }
        Ok(self.lend())
    }

    /// Translating calls Ruby, so it works on copies, which then replace the items that are left.
    fn translate_backlog(self, ruby: &Ruby) -> Result<(), Error> {
        let mut backlog = Vec::new();
        self.items.for_each(|item| {
            if !item.is_translated() {
                backlog.extend(item.share());
            }
        });
        // SAFETY: the queue was marking the items' references just now.
        let _roots = unsafe { item::root(&backlog) };
        // The copies keep their addresses from being reused, so equal words are equal items.
        let mut translations = FxHashMap::default();
        for item in &backlog {
            if let Entry::Vacant(entry) = translations.entry(item.word()) {
                // SAFETY: its references are rooted.
                entry.insert(unsafe { translate(ruby, item)? });
            }
        }
        self.items
            .replace_each(|item| translations.get(&item.word())?.share());
        Ok(())
    }
}

impl NativeRef<Queue> {
    #[inline]
    pub(crate) fn push(
        &self,
        held: RootedItem,
        deadline: Deadline,
    ) -> Result<(), PushError<RootedItem>> {
        // The roots go only once the item is in.
        let RootedItem { item, roots } = held;
        match self.items.push_until(item, deadline) {
            Ok(()) => Ok(()),
            Err(error) => Err(error.map(|item| RootedItem { item, roots })),
        }
    }

    #[inline]
    pub(crate) fn pop(&self, deadline: Deadline) -> Result<RootedItem, PopError> {
        self.items.pop_with(deadline, || {
            self.items.try_pop_as(|item| {
                // SAFETY: the item has just left a lent queue, and we are inside its guard.
                let roots = unsafe { item::root([&item]) };
                RootedItem { item, roots }
            })
        })
    }
}
