//! What a queue stores for a Ruby object, and how it is kept safe on its way in and out.

use std::os::fd::OwnedFd;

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
pub(super) enum Item {
    /// An immediate or a shareable object.
    Shared(VALUE),
    Copied(Parcel),
    /// A parcel with IOs in it, and their descriptors.
    Moved(Box<(Parcel, Vec<OwnedFd>)>),
}

impl Item {
    fn parcel(&self) -> Option<&Parcel> {
        match self {
            Self::Shared(_) => None,
            Self::Copied(parcel) => Some(parcel),
            Self::Moved(moved) => Some(&moved.0),
        }
    }

    /// Visits the heap objects that the item refers to.
    #[inline]
    pub(super) fn references(&self, mut visit: impl FnMut(VALUE)) {
        match *self {
            Self::Shared(value) if raw::is_heap(value) => visit(value),
            _ => self
                .parcel()
                .into_iter()
                .flat_map(Parcel::references)
                .for_each(visit),
        }
    }

    pub(super) fn survey(&self, census: &mut Census) {
        self.references(|object| census.references.push(object as usize));
        census.bytes += self.parcel().map_or(0, Parcel::size);
    }

    /// A second item with the same contents. There is none for a moved IO, which has one owner.
    pub(super) fn share(&self) -> Option<Self> {
        match self {
            Self::Shared(value) => Some(Self::Shared(*value)),
            Self::Copied(parcel) => Some(Self::Copied(parcel.clone())),
            Self::Moved(_) => None,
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
            match self {
                Self::Shared(value) => Ok(raw::value(value)),
                Self::Copied(parcel) => parcel::unpack(ruby, &parcel, Vec::new()),
                Self::Moved(moved) => parcel::unpack(ruby, &moved.0, moved.1),
            }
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
    leading.extend(items.iter().map_while(|item| match *item {
        Item::Shared(value) => Some(value),
        _ => None,
    }));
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
