//! Lends containers to native threads: the one that is opened, and all that its items lead to.
//!
//! Ruby's heap can't be read without the GVL, so all that a lent container holds is translated ahead.
//! An item that holds a container keeps it lent, so that whoever reads the item can have a handle.

use std::sync::Arc;

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{
    atom::Atom,
    counter::Counter,
    future::Future,
    queue::Queue,
    shared::{self, SharedRef},
};
use crate::ruby::{
    gc::{
        native_ref::{NativeRef, Origin},
        roots::Roots,
    },
    parcel::{
        format::{
            item::{self, Item},
            translation::Link,
        },
        pack::{Packer, Transfer},
        translate,
    },
    vm::raw,
};

/// Lends `container`, having translated what it holds.
pub(crate) fn open<T>(ruby: &Ruby, container: SharedRef<'_, T>) -> Result<Arc<NativeRef>, Error> {
    let object = container.as_value().as_raw();
    // SAFETY: the object is a live container, and we have the GVL.
    let lent = unsafe {
        // A queue's object is free to be collected, unless another couldn't take its place.
        let is_replaceable = SharedRef::<Queue>::if_pinned(&container.as_value()).is_some()
            && raw::Header::of(object).class == rb_sys::rb_obj_class(object)
            && raw::protect(|| rb_sys::RARRAY_LEN(rb_sys::rb_obj_instance_variables(object)))? == 0;
        match is_replaceable {
            true => shared::lend(object, Origin::Class(rb_sys::rb_obj_class(object))),
            false => shared::lend(object, Origin::Object(object)),
        }
    };
    Lender(vec![lent.clone()]).finish(ruby).map(|()| lent)
}

/// Translates an item on its way into `home`, or into no queue.
///
/// # Safety
///
/// The item's references are pinned, and it isn't [translated](Item::is_translated) yet.
pub(super) unsafe fn translate(
    ruby: &Ruby,
    item: &Item,
    home: Option<&Queue>,
) -> Result<Item, Error> {
    let mut lender = Lender::default();
    // SAFETY: the caller's promise.
    let item = unsafe { lender.translate(ruby, item, home) }?;
    lender.finish(ruby).map(|()| item)
}

/// The containers that have been lent, and whose contents may not be translated yet.
#[derive(Default)]
pub(super) struct Lender(Vec<Arc<NativeRef>>);

impl Lender {
    /// # Safety
    ///
    /// As for [`translate`].
    pub(super) unsafe fn translate(
        &mut self,
        ruby: &Ruby,
        item: &Item,
        home: Option<&Queue>,
    ) -> Result<Item, Error> {
        let mut lend = |object: VALUE| {
            // SAFETY: the translator passes live objects, and we have the GVL.
            let value = unsafe { raw::value(object) };
            match SharedRef::<Queue>::if_pinned(&value) {
                Some(queue) if home.is_some_and(|home| std::ptr::eq(home, &*queue)) => {
                    return Some(Link::Home(std::ptr::from_ref::<Queue>(&queue).addr()));
                }
                None if !has_handles(value) => return None,
                _ => {}
            }
            // SAFETY: as above, and it is a container.
            let lent = unsafe { shared::lend(object, Origin::Object(object)) };
            self.0.push(lent.clone());
            Some(Link::Lent(lent))
        };
        // SAFETY: the caller's promise.
        unsafe { translate::translate(ruby, item, &mut lend) }
    }

    /// Each container does the work once, so this ends though they lead to each other.
    pub(super) fn finish(mut self, ruby: &Ruby) -> Result<(), Error> {
        while let Some(lent) = self.0.pop() {
            if let Some(queue) = lent.get::<Queue>() {
                queue.translate_backlog(ruby, &mut self)?;
            } else if let Some(future) = lent.get::<Future>() {
                future.translate_outcome(ruby, &mut self)?;
            } else if let Some(atom) = lent.get::<Atom>() {
                atom.translate_value(ruby, &mut self)?;
            }
        }
        Ok(())
    }
}

fn has_handles(value: Value) -> bool {
    SharedRef::<Future>::if_pinned(&value).is_some()
        || SharedRef::<Counter>::if_pinned(&value).is_some()
        || SharedRef::<Atom>::if_pinned(&value).is_some()
}

/// An item outside any container, which any thread may keep for as long as it likes.
pub(crate) struct RootedItem {
    pub(super) item: Item,
    pub(super) roots: Roots,
}

impl RootedItem {
    /// # Safety
    ///
    /// As for [`Roots::new`], for the item's references.
    #[inline]
    pub(super) unsafe fn new(item: Item) -> Self {
        // Its container is inside another, whose opening was interrupted or is still going on.
        let item = match item.is_translated() {
            true => item,
            false => translate::with_translation(
                &item,
                Err(c"the item's container was still being opened"),
            ),
        };
        // SAFETY: the caller's promise.
        let roots = unsafe { item::root([&item]) };
        Self { item, roots }
    }

    /// Packs `value` as a push would.
    pub(crate) fn from_value(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        let mut packer = Packer::new(Transfer::Copy);
        let item = packer.pack(ruby, value)?;
        // SAFETY: the packer pins the references, which a translation shares with its item.
        unsafe { Ok(Self::new(translate(ruby, &item, None)?)) }
    }

    /// # Safety
    ///
    /// `bytes` have passed [validation](crate::portable::validate_with_handles) with so many links.
    #[inline]
    pub(crate) unsafe fn from_portable(bytes: &[u8], links: Vec<Link>) -> Self {
        Self {
            // SAFETY: the caller's promise.
            item: unsafe { Item::foreign(bytes) }.with_links(links),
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
