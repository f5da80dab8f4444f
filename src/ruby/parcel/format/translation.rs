//! What native threads read of an item.

use std::{ffi::CStr, sync::Arc};

use super::item::{Item, Payload};
use crate::ruby::gc::native_ref::NativeRef;

/// The container that a handle in a translation stands for.
#[derive(Clone)]
pub(crate) enum Link {
    Lent(Arc<NativeRef>),
    /// The address of the queue that the item was pushed to. Lent, it would keep itself alive.
    Home(usize),
}

/// A byte that starts no value. A translation with something opaque in it starts with this, and then
/// with a C string that says what.
pub(crate) const PARTIAL: u8 = 0xc1;

impl Item {
    /// Its translation as it is stored, or why there is none.
    #[inline]
    pub(crate) fn translation(&self) -> Result<&[u8], &CStr> {
        let payload = self.payload();
        let translation = match &*payload {
            Payload::Shared(_) => None,
            Payload::Copied(parcel) => parcel.translation(),
            Payload::Linked(linked) => linked.0.translation(),
            Payload::Moved(_) => return Err(c"native code can't read a moved IO"),
        };
        let translation = translation.expect("native code gets only translated items");
        // SAFETY: they are in the parcel's allocation, which `self` keeps alive and unchanged.
        unsafe {
            translation
                .map(|bytes| &*std::ptr::from_ref(bytes))
                .map_err(|reason| &*std::ptr::from_ref(reason))
        }
    }

    /// Its portable form, with whatever is opaque and with handles.
    #[inline]
    pub(crate) fn tokens(&self) -> Result<&[u8], &CStr> {
        self.translation().map(|bytes| split(bytes).1)
    }

    /// Its portable form if that is plain data, and else the reason.
    #[inline]
    pub(crate) fn portable(&self) -> Result<&[u8], &CStr> {
        match split(self.translation()?) {
            (Some(reason), _) => Err(reason),
            (_, bytes) if self.links().is_empty() => Ok(bytes),
            _ => Err(c"a parcel that holds a container isn't plain data"),
        }
    }

    #[inline]
    pub(crate) fn links(&self) -> &[Link] {
        match &*self.payload() {
            // SAFETY: `self` keeps them alive and unchanged.
            Payload::Linked(linked) => unsafe { &*std::ptr::from_ref(linked.1.as_slice()) },
            _ => &[],
        }
    }

    /// The same translated item, with these containers for its handles.
    #[inline]
    pub(crate) fn with_links(self, links: Vec<Link>) -> Self {
        if links.is_empty() {
            return self;
        }
        let parcel = match self.into_payload() {
            Payload::Copied(parcel) => parcel,
            Payload::Linked(linked) => linked.0,
            _ => unreachable!("only a translation has handles"),
        };
        Payload::Linked(Box::new((parcel, links))).into()
    }
}

#[inline]
fn split(translation: &[u8]) -> (Option<&CStr>, &[u8]) {
    let [PARTIAL, rest @ ..] = translation else {
        return (None, translation);
    };
    let reason = CStr::from_bytes_until_nul(rest).expect("the translator has ended it");
    (Some(reason), &rest[reason.count_bytes() + 1..])
}
