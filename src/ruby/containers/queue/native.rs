//! A queue as native threads use it: without the GVL, and with no call into Ruby.

use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Release},
    },
    time::Duration,
};

use magnus::{Error, Ruby};
use rustc_hash::FxHashMap;

use super::Queue;
use crate::{
    containers::{PopError, Priority, PushError},
    ruby::{
        containers::lending::{self, Lender, RootedItem},
        gc::native_ref::NativeRef,
        parcel::format::{
            item::{self, Item},
            translation::Link,
        },
    },
    wait::Deadline,
};

impl Queue {
    /// Translates an item on its way into this queue.
    ///
    /// # Safety
    ///
    /// As for [`lending::translate`].
    pub(super) unsafe fn translate(&self, ruby: &Ruby, item: &Item) -> Result<Item, Error> {
        // SAFETY: the caller's promise.
        unsafe { lending::translate(ruby, item, Some(self)) }
    }

    /// From now on every item is translated. The queue is lent.
    ///
    /// Translating calls Ruby, so it works on clones, which then replace the items that are left.
    pub(in crate::ruby::containers) fn translate_backlog(
        &self,
        ruby: &Ruby,
        lender: &mut Lender,
    ) -> Result<(), Error> {
        // Acquire and Release: whoever skips the work enters the guard after it was done.
        if self.backlog_translated.load(Acquire) {
            return Ok(());
        }
        self.expect_objects();
        self.items.admit_only(Item::is_translated);
        let mut backlog = Vec::new();
        (self.items).for_each(|item| backlog.extend((!item.is_translated()).then(|| item.clone())));
        // SAFETY: the queue was marking the items' references just now.
        let _roots = unsafe { item::root(&backlog) };
        // The clones keep their addresses from being reused, so equal words are equal items.
        let mut translations = FxHashMap::default();
        for item in &backlog {
            if let Entry::Vacant(entry) = translations.entry(item.word()) {
                // SAFETY: its references are rooted.
                entry.insert(unsafe { lender.translate(ruby, item, Some(self))? });
            }
        }
        (self.items).replace_each(|item| translations.get(&item.word()).cloned());
        self.backlog_translated.store(true, Release);
        Ok(())
    }

    /// The queue is lent.
    #[inline]
    pub(crate) fn push_natively(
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

    /// The queue is lent, and has priorities.
    pub(crate) fn push_ranked_natively(
        &self,
        held: RootedItem,
        priority: Priority,
        delay: Duration,
    ) -> Result<(), PushError<RootedItem>> {
        // The roots go only once the item is in.
        let RootedItem { item, roots } = held;
        match self.items.try_push_ranked(item, priority, delay) {
            Ok(()) => Ok(()),
            Err(error) => Err(error.unfiltered().map(|item| RootedItem { item, roots })),
        }
    }

    /// `lent` is a queue.
    #[inline]
    pub(crate) fn pop_natively(
        lent: &Arc<NativeRef>,
        deadline: Deadline,
    ) -> Result<RootedItem, PopError> {
        let queue = lent.get::<Self>().expect("the handle is of another kind");
        // SAFETY: the item has just left a lent queue, and we are inside its guard.
        let root = |item| unsafe { RootedItem::new(item) };
        let try_pop = || queue.items.try_pop_as(root);
        let RootedItem { mut item, roots } = queue.items.pop_with(deadline, try_pop)?;
        let is_home =
            |link: &Link| matches!(*link, Link::Home(at) if at == std::ptr::from_ref(queue).addr());
        if item.links().iter().any(is_home) {
            let away = |link| {
                if is_home(link) {
                    Link::Lent(lent.clone())
                } else {
                    link.clone()
                }
            };
            let links = item.links().iter().map(away).collect();
            item = item.with_links(links);
        }
        Ok(RootedItem { item, roots })
    }
}
