//! What a queue stores for a Ruby object, and how it is kept safe on its way in and out.

use std::{ffi::CStr, mem::ManuallyDrop, os::fd::OwnedFd};

use magnus::{Error, RArray, Ruby, TryConvert, Value};
use rb_sys::VALUE;

use super::{
    parcel::{self, Parcel},
    raw,
    roots::Roots,
};
use crate::containers::census::Census;

/// An item marks nothing by itself. Its references are safe while it is in a container, and
/// outside one only until the next safepoint, unless the caller has pinned or rooted them.
///
/// It is [`Contents`] in one word, which stays in a register and halves a ring: a `VALUE`, or a
/// pointer that is shifted and tagged into a pattern that no `VALUE` has.
pub(super) struct Item(VALUE);

pub(super) enum Contents {
    /// An immediate or a shareable object.
    Shared(VALUE),
    Copied(Parcel),
    /// A parcel with IOs in it, and their descriptors.
    Moved(Box<(Parcel, Vec<OwnedFd>)>),
}

// Of Ruby's values only nil, true and undef end in these four bits, and they are below 256.
const COPIED: VALUE = 0x04;
const MOVED: VALUE = 0x14;
const _: () = assert!(
    usize::BITS == 64,
    "the `ruby` feature needs a 64-bit target"
);

impl From<Contents> for Item {
    #[inline]
    fn from(contents: Contents) -> Self {
        let (pointer, tag) = match contents {
            Contents::Shared(value) => return Self(value),
            Contents::Copied(parcel) => (parcel.into_raw().expose_provenance(), COPIED),
            Contents::Moved(moved) => (Box::into_raw(moved).expose_provenance(), MOVED),
        };
        assert!(
            pointer % 8 == 0 && pointer >> 62 == 0,
            "there is room for the tag"
        );
        Self((pointer as VALUE) << 2 | tag)
    }
}

impl Item {
    #[inline]
    pub(super) fn shared(value: VALUE) -> Self {
        Self(value)
    }

    /// # Safety
    ///
    /// As for [`Parcel::foreign`].
    #[inline]
    pub(super) unsafe fn foreign(bytes: &[u8]) -> Self {
        // SAFETY: the caller's promise.
        Contents::Copied(unsafe { Parcel::foreign(bytes) }).into()
    }

    /// The same for an item and its [shares](Self::share), and for no other that is alive.
    pub(super) fn word(&self) -> VALUE {
        self.0
    }

    /// Whether [`portable`](Self::portable) has its final answer.
    #[inline]
    pub(super) fn is_translated(&self) -> bool {
        match &*self.contents() {
            Contents::Shared(_) => false,
            Contents::Copied(parcel) => parcel.translation().is_some(),
            Contents::Moved(_) => true,
        }
    }

    /// The form that native threads read, or why there is none.
    #[inline]
    pub(super) fn portable(&self) -> Result<&[u8], &CStr> {
        let contents = self.contents();
        let parcel = match &*contents {
            Contents::Shared(_) => None,
            Contents::Copied(parcel) => Some(parcel),
            Contents::Moved(_) => return Err(c"native code can't read a moved IO"),
        };
        let translation = parcel.and_then(Parcel::translation);
        let translation = translation.expect("native code gets only translated items");
        // SAFETY: they are in the parcel's allocation, which `self` keeps alive and unchanged.
        unsafe {
            translation
                .map(|bytes| &*std::ptr::from_ref(bytes))
                .map_err(|reason| &*std::ptr::from_ref(reason))
        }
    }

    #[inline]
    fn as_shared(&self) -> Option<VALUE> {
        (self.0 & 0xf != COPIED || self.0 < 256).then_some(self.0)
    }

    /// A second owner of the contents: at most one of the two may be dropped.
    #[inline]
    pub(super) fn contents(&self) -> ManuallyDrop<Contents> {
        let pointer = std::ptr::with_exposed_provenance_mut::<u8>((self.0 as usize & !0x1f) >> 2);
        // SAFETY: a tagged word holds the pointer that `from` gave up, and `self` keeps it alive.
        ManuallyDrop::new(unsafe {
            match self.as_shared() {
                Some(value) => Contents::Shared(value),
                None if self.0 & 0x1f == COPIED => Contents::Copied(Parcel::from_raw(pointer)),
                None => Contents::Moved(Box::from_raw(pointer.cast())),
            }
        })
    }

    /// Visits the heap objects that the item refers to.
    #[inline]
    pub(super) fn references(&self, mut visit: impl FnMut(VALUE)) {
        match self.as_shared() {
            Some(value) if raw::is_heap(value) => visit(value),
            Some(_) => {}
            None => self.with_parcel(|parcel| parcel.references().for_each(visit)),
        }
    }

    pub(super) fn survey(&self, census: &mut Census) {
        self.references(|object| census.references.push(object as usize));
        self.with_parcel(|parcel| census.bytes += parcel.size());
    }

    #[inline]
    fn with_parcel(&self, look: impl FnOnce(&Parcel)) {
        match &*self.contents() {
            Contents::Shared(_) => {}
            Contents::Copied(parcel) => look(parcel),
            Contents::Moved(moved) => look(&moved.0),
        }
    }

    /// A second item with the same contents. There is none for a moved IO, which has one owner.
    pub(super) fn share(&self) -> Option<Self> {
        match &*self.contents() {
            Contents::Shared(value) => Some(Self(*value)),
            Contents::Copied(parcel) => Some(Contents::Copied(parcel.clone()).into()),
            Contents::Moved(_) => None,
        }
    }

    /// The object that the item stands for.
    ///
    /// # Safety
    ///
    /// Its references are live: no safepoint has passed since they were last marked or pinned.
    #[inline]
    pub(super) unsafe fn into_value(self, ruby: &Ruby) -> Result<Value, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            match ManuallyDrop::into_inner(ManuallyDrop::new(self).contents()) {
                Contents::Shared(value) => Ok(raw::value(value)),
                Contents::Copied(parcel) => parcel::unpack(ruby, &parcel, Vec::new()),
                Contents::Moved(moved) => parcel::unpack(ruby, &moved.0, moved.1),
            }
        }
    }
}

impl Drop for Item {
    #[inline]
    fn drop(&mut self) {
        /// Out of line, which leaves a check small enough to inline into a batch's loop.
        #[inline(never)]
        fn free(item: ManuallyDrop<Item>) {
            drop(ManuallyDrop::into_inner(item.contents()));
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
pub(super) unsafe fn root<'a>(items: impl IntoIterator<Item = &'a Item>) -> Roots {
    let mut objects = Vec::new();
    items
        .into_iter()
        .for_each(|item| item.references(|object| objects.push(object)));
    // SAFETY: the caller's promise; items refer only to shareable objects.
    unsafe { Roots::new(objects) }
}

/// An Array with room for all of `items`, which holds those before the first parcel.
///
/// # Safety
///
/// The items' references are rooted.
pub(super) unsafe fn new_array(items: &[Item]) -> Result<RArray, Error> {
    let mut leading = Vec::with_capacity(items.len());
    leading.extend(items.iter().map_while(Item::as_shared));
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
