//! What a queue stores for a Ruby object, and how it is kept safe on its way in and out.

use std::mem::ManuallyDrop;

use magnus::{Error, RArray, TryConvert};
use rb_sys::VALUE;

use super::{Op, Packed, translation::Link};
use crate::{
    containers::refs::RefList,
    ruby::{
        gc::roots::Roots,
        vm::{io::MovedIo, raw},
    },
};

/// An item marks nothing by itself. Its references are safe while it is in a container, and
/// outside one only until the next safepoint, unless the caller has pinned or rooted them.
///
/// It is [`Payload`] in one word, which stays in a register and halves a ring: a `VALUE`, or a
/// pointer that is shifted and tagged into a pattern that no `VALUE` has.
pub(crate) struct Item(VALUE);

#[derive(Clone)]
pub(crate) enum Payload {
    /// An immediate or a shareable object.
    Shared(VALUE),
    Copied(Packed),
    /// A parcel with IOs in it, and their streams.
    Moved(Box<(Packed, Vec<MovedIo>)>),
    /// A parcel whose translation has handles, and their containers.
    Linked(Box<(Packed, Vec<Link>)>),
}

// Of Ruby's values only nil, true and undef end in these four bits, and they are below 256.
const COPIED: VALUE = 0x04;
const MOVED: VALUE = 0x14;
const LINKED: VALUE = 0x24;
const TAG: VALUE = 0x3f;
const _: () = assert!(
    usize::BITS == 64,
    "the `ruby` feature needs a 64-bit target"
);

impl From<Payload> for Item {
    #[inline]
    fn from(payload: Payload) -> Self {
        let (pointer, tag) = match payload {
            Payload::Shared(value) => return Self(value),
            Payload::Copied(parcel) => (parcel.into_raw().expose_provenance(), COPIED),
            Payload::Moved(moved) => (Box::into_raw(moved).expose_provenance(), MOVED),
            Payload::Linked(linked) => (Box::into_raw(linked).expose_provenance(), LINKED),
        };
        assert!(
            pointer % 8 == 0 && pointer >> 61 == 0,
            "there is room for the tag"
        );
        Self((pointer as VALUE) << 3 | tag)
    }
}

impl Item {
    #[inline]
    pub(crate) fn shared(value: VALUE) -> Self {
        Self(value)
    }

    /// # Safety
    ///
    /// As for [`Packed::foreign`].
    #[inline]
    pub(crate) unsafe fn foreign(bytes: &[u8]) -> Self {
        // SAFETY: the caller's promise.
        Payload::Copied(unsafe { Packed::foreign(bytes) }).into()
    }

    /// The same for an item and its [shares](Self::share), and for no other that is alive.
    pub(crate) fn word(&self) -> VALUE {
        self.0
    }

    /// Borrows the item that has this [`word`](Self::word).
    ///
    /// # Safety
    ///
    /// That item, or a share of it, stays alive meanwhile. The result is dropped only in its place.
    #[inline]
    pub(crate) unsafe fn from_word(word: VALUE) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self(word))
    }

    /// The memory that its parcel takes.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        let mut bytes = 0;
        self.with_parcel(|parcel| bytes = parcel.size());
        bytes
    }

    /// Whether [`translation`](Self::translation) has its final answer.
    #[inline]
    pub(crate) fn is_translated(&self) -> bool {
        match &*self.payload() {
            Payload::Shared(_) => false,
            Payload::Copied(parcel) => parcel.translation().is_some(),
            Payload::Moved(_) | Payload::Linked(_) => true,
        }
    }

    #[inline]
    pub(crate) fn as_shared(&self) -> Option<VALUE> {
        (self.0 & 0xf != COPIED || self.0 < 256).then_some(self.0)
    }

    /// The object that it passes by reference, with a translation or without.
    #[inline]
    pub(crate) fn as_reference(&self) -> Option<VALUE> {
        let mut reference = self.as_shared();
        self.with_parcel(|parcel| {
            // A copy starts by making an object.
            reference = match parcel
                .as_foreign()
                .map_or_else(|| parcel.reader().step(), |_| None)
            {
                Some((Op::Reference, _)) => parcel.references().next(),
                Some((Op::Immediate, value)) => Some(value as VALUE),
                _ => None,
            }
        });
        reference
    }

    /// A second owner of the contents: at most one of the two may be dropped.
    #[inline]
    pub(crate) fn payload(&self) -> ManuallyDrop<Payload> {
        let pointer = std::ptr::with_exposed_provenance_mut::<u8>((self.0 & !TAG) as usize >> 3);
        // SAFETY: a tagged word holds the pointer that `from` gave up, and `self` keeps it alive.
        ManuallyDrop::new(unsafe {
            match self.as_shared() {
                Some(value) => Payload::Shared(value),
                None if self.0 & TAG == COPIED => Payload::Copied(Packed::from_raw(pointer)),
                None if self.0 & TAG == LINKED => Payload::Linked(Box::from_raw(pointer.cast())),
                None => Payload::Moved(Box::from_raw(pointer.cast())),
            }
        })
    }

    #[inline]
    pub(crate) fn into_payload(self) -> Payload {
        ManuallyDrop::into_inner(ManuallyDrop::new(self).payload())
    }

    /// Visits the heap objects that the item refers to.
    #[inline]
    pub(crate) fn references(&self, mut visit: impl FnMut(VALUE)) {
        match self.as_shared() {
            Some(value) if raw::is_heap(value) => visit(value),
            Some(_) => {}
            None => self.with_parcel(|parcel| parcel.references().for_each(visit)),
        }
    }

    pub(crate) fn list_refs(&self, refs: &mut RefList) {
        self.references(|object| refs.references.push(object as usize));
        self.with_parcel(|parcel| refs.bytes += parcel.size());
    }

    #[inline]
    fn with_parcel(&self, look: impl FnOnce(&Packed)) {
        match &*self.payload() {
            Payload::Shared(_) => {}
            Payload::Copied(parcel) => look(parcel),
            Payload::Moved(moved) => look(&moved.0),
            Payload::Linked(linked) => look(&linked.0),
        }
    }

    /// A clone, unless it has a moved IO.
    #[inline]
    pub(crate) fn share(&self) -> Option<Self> {
        (self.as_shared().is_some() || self.0 & TAG != MOVED).then(|| self.clone())
    }
}

/// A moved IO goes to whichever clone is rebuilt first.
impl Clone for Item {
    #[inline]
    fn clone(&self) -> Self {
        #[inline(never)]
        fn parcel(item: ManuallyDrop<Item>) -> Item {
            Payload::clone(&item.payload()).into()
        }
        (self.as_shared()).map_or_else(|| parcel(ManuallyDrop::new(Self(self.0))), Self)
    }
}

impl Drop for Item {
    #[inline]
    fn drop(&mut self) {
        /// Out of line, which leaves a check small enough to inline into a batch's loop.
        #[inline(never)]
        fn free(item: ManuallyDrop<Item>) {
            drop(ManuallyDrop::into_inner(item).into_payload());
        }
        if self.as_shared().is_none() {
            free(ManuallyDrop::new(Self(self.0)));
        }
    }
}

/// Roots all that `items` refer to.
///
/// # Safety
///
/// As for [`Item::into_value`], for each item.
pub(crate) unsafe fn root<'a>(items: impl IntoIterator<Item = &'a Item>) -> Roots {
    let mut objects = Vec::new();
    items
        .into_iter()
        .for_each(|item| item.references(|object| objects.push(object)));
    // SAFETY: the caller's promise; items refer only to shareable objects.
    unsafe { Roots::new(objects) }
}

/// An Array with room for all of `items`, which holds the first few that are shared and `as_they_are`.
///
/// # Safety
///
/// The items' references are rooted.
pub(crate) unsafe fn new_array(
    items: &[Item],
    as_they_are: impl Fn(VALUE) -> bool,
) -> Result<RArray, Error> {
    let mut leading = Vec::with_capacity(items.len());
    leading.extend(
        items
            .iter()
            .map_while(|item| item.as_shared().filter(|&it| as_they_are(it))),
    );
    // SAFETY: we have the GVL, and the roots keep the values in place.
    RArray::try_convert(raw::protect(|| unsafe {
        let array = rb_sys::rb_ary_new_capa(items.len() as _);
        raw::value(rb_sys::rb_ary_cat(
            array,
            leading.as_ptr(),
            leading.len() as _,
        ))
    })?)
}
