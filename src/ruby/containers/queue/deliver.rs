//! Rebuilds what has been popped, and loses nothing if that fails.
//!
//! An item that can't be rebuilt becomes the `parcel` of the error. All else goes back to the front of
//! the queue, as does an item whose rebuilding was interrupted.

use magnus::{Error, RArray, Ruby, Value};

use super::Queue;
use crate::ruby::{
    containers::shared::SharedRef,
    parcel::{
        format::item::{self, Item},
        pack::{Packer, Transfer},
        translate::with_translation,
        unpack::undelivered,
    },
    vm::raw,
};

impl SharedRef<'_, Queue> {
    /// # Safety
    ///
    /// The queue was marking the item's references just now.
    #[inline(always)]
    pub(super) unsafe fn deliver(self, ruby: &Ruby, item: Item) -> Result<Value, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            match item.as_shared() {
                Some(value) if !undelivered::is_parcel(value) => Ok(raw::value(value)),
                _ => self.deliver_copy(ruby, item),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`deliver`](Self::deliver).
    #[inline(never)]
    unsafe fn deliver_copy(self, ruby: &Ruby, item: Item) -> Result<Value, Error> {
        // SAFETY: the caller's promise, which a failure renews.
        unsafe { (item.rebuild(ruby)).or_else(|error| self.fail(ruby, error, vec![item], None)) }
    }

    /// # Safety
    ///
    /// The queue was marking the items' references just now.
    pub(super) unsafe fn deliver_all(self, ruby: &Ruby, items: Vec<Item>) -> Result<RArray, Error> {
        // SAFETY: the caller's promise, and then they are rooted.
        unsafe {
            let _roots = item::root(&items);
            let array = match item::new_array(&items, |it| !undelivered::is_parcel(it)) {
                Ok(array) => array,
                Err(error) => return raw::ensure(Err(error), || self.put_back(ruby, items, None)),
            };
            // It has room for them all.
            let mut rest = items[array.len()..].iter();
            match rest.try_for_each(|item| array.push(item.rebuild(ruby)?)) {
                Ok(()) => Ok(array),
                Err(error) => self.fail(ruby, error, items, Some(array)),
            }
        }
    }

    /// `error` is about the first of `items` that isn't in `rebuilt`.
    ///
    /// # Safety
    ///
    /// The items' references are live.
    #[cold]
    #[inline(never)]
    unsafe fn fail<R>(
        self,
        ruby: &Ruby,
        error: Error,
        mut items: Vec<Item>,
        rebuilt: Option<RArray>,
    ) -> Result<R, Error> {
        let failed = rebuilt.map_or(0, RArray::len);
        // SAFETY: the caller's promise, and then they are rooted.
        unsafe {
            let _roots = item::root(&items);
            let is_sound =
                items[failed].take_interruption() || undelivered::is_interrupt(ruby, &error);
            let error = match is_sound {
                true => error,
                false => undelivered::attach(ruby, error, &items[failed])
                    .inspect(|_| drop(items.remove(failed)))
                    .unwrap_or_else(|error| error),
            };
            raw::ensure(Err(error), || self.put_back(ruby, items, rebuilt))
        }
    }

    /// Returns `items` to the front of the queue. One whose moved IO is in `rebuilt` is packed again.
    ///
    /// # Safety
    ///
    /// The items' references are rooted.
    unsafe fn put_back(
        self,
        ruby: &Ruby,
        mut items: Vec<Item>,
        rebuilt: Option<RArray>,
    ) -> Result<(), Error> {
        if items.is_empty() {
            return Ok(());
        }
        let mut packer = Packer::new(Transfer::Move);
        let mut failure = Ok(());
        for (item, value) in items.iter_mut().zip(rebuilt.into_iter().flatten()) {
            // SAFETY: the caller's promise.
            if failure.is_ok() && unsafe { item.has_moved_io() } {
                failure = packer.pack(ruby, value).map(|packed| *item = packed);
            }
        }
        let mut references = Vec::new();
        items
            .iter()
            .for_each(|item| item.references(|object| references.push(object)));
        loop {
            // SAFETY: the caller roots some, and the packer pins the rest.
            unsafe { self.will_write(&references) };
            let Err(refused) = self.items.put_back(items) else {
                break;
            };
            items = refused;
            for item in items.iter_mut().filter(|item| !item.is_translated()) {
                // SAFETY: the caller roots some, and the packer pins the rest.
                *item = unsafe { self.translate(ruby, item) }.unwrap_or_else(|error| {
                    failure = std::mem::replace(&mut failure, Ok(())).and(Err(error));
                    with_translation(item, Err(c"there was no memory to translate the item"))
                });
            }
        }
        // SAFETY: the caller roots some, and the packer pins the rest.
        unsafe { self.written(&references) };
        raw::ensure(failure, || packer.finish_move())
    }
}
