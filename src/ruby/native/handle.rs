//! What every kind of handle has: a count of the container, and a way through parcels.

use std::{cell::RefCell, ffi::c_int};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use serde::{Deserializer, Serialize, Serializer, de, ser};

use crate::{
    portable::HandleIndex,
    ruby::{
        ffi::{self, RawHandle, Table, status},
        vm::raw,
    },
};

pub(super) struct Handle {
    pub(super) table: &'static Table,
    pub(super) raw: *mut RawHandle,
    pub(super) kind: c_int,
}

// SAFETY: the table lets any threads use a handle at once, and any one release it.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

impl Clone for Handle {
    fn clone(&self) -> Self {
        // SAFETY: the handle is open.
        unsafe { (self.table.handle_retain)(self.raw) };
        Self { ..*self }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and this is the last use of our count.
        unsafe { (self.table.handle_release)(self.raw) }
    }
}

impl Handle {
    pub(super) fn open(object: Value, kind: c_int) -> Result<Self, Error> {
        let table = ffi::load(&Ruby::get_with(object))?;
        // SAFETY: we have the GVL, and `protect` lets the entry raise.
        let raw = raw::protect(|| unsafe { (table.handle_open)(object.as_raw(), kind) })?;
        Ok(Self { table, raw, kind })
    }

    pub(super) fn to_value(&self, _: &Ruby) -> Result<Value, Error> {
        // SAFETY: the handle is open, we have the GVL, and `protect` lets the entry raise.
        raw::protect(|| unsafe { raw::value((self.table.handle_to_value)(self.raw)) })
    }

    pub(super) fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let index = with_current(|handles| {
            let handles = handles.as_mut()?;
            handles.push(Some(self.clone()));
            u32::try_from(handles.len() - 1).ok()
        });
        HandleIndex(
            index.ok_or_else(|| ser::Error::custom("a handle can only be put into a Parcel"))?,
        )
        .serialize(to)
    }

    /// `expected` names the class of that `kind`.
    pub(super) fn read<'de, D: Deserializer<'de>>(
        from: D,
        kind: c_int,
        expected: &'static str,
    ) -> Result<Self, D::Error> {
        let HandleIndex(index) = HandleIndex::read(from, expected)?;
        let handle = with_current(|handles| handles.as_ref()?.get(index as usize)?.clone());
        (handle.filter(|it| it.kind == kind)).ok_or_else(|| {
            de::Error::invalid_type(de::Unexpected::Other("another container"), &expected)
        })
    }
}

/// The handles of the parcel that is being made or read. One that can't be had leaves a gap.
pub(super) type Handles = Vec<Option<Handle>>;

/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
fn with_current<R>(work: impl FnOnce(&mut Option<Handles>) -> R) -> R {
    // It owns what it holds, so no switch of fiber or thread inside a `Serialize` leaves it dangling.
    thread_local!(static CURRENT: RefCell<Option<Handles>> = const { RefCell::new(None) });
    let mut work = Some(work);
    let mut once = |handles: &mut _| work.take().expect("it runs once")(handles);
    // A thread that is ending has none.
    (CURRENT.try_with(|it| once(&mut it.borrow_mut()))).unwrap_or_else(|_| once(&mut None))
}

/// serde has no way to pass anything but data, so the `handles` go round it while `work` runs.
#[inline]
pub(super) fn beside<R>(handles: Handles, work: impl FnOnce() -> R) -> (R, Handles) {
    struct Outer(Option<Option<Handles>>);
    impl Outer {
        fn restore(&mut self) -> Option<Handles> {
            let outer = self.0.take()?;
            with_current(|current| std::mem::replace(current, outer))
        }
    }
    impl Drop for Outer {
        fn drop(&mut self) {
            self.restore();
        }
    }
    let mut outer = Outer(Some(with_current(|current| current.replace(handles))));
    (work(), outer.restore().unwrap_or_default())
}

#[cold]
pub(super) fn misused(status: c_int, advice: &str) -> ! {
    assert_eq!(status, status::HAS_GVL, "the gem gave an unknown status");
    panic!("{advice}")
}

/// Gives a type that wraps a [`Handle`] its conversions.
macro_rules! conversions {
    ($type:ident, $kind:expr, $class:literal) => {
        impl $type {
            /// The Ruby object.
            pub fn to_value(&self, ruby: &magnus::Ruby) -> Result<magnus::Value, magnus::Error> {
                self.0.to_value(ruby)
            }
        }

        impl magnus::TryConvert for $type {
            fn try_convert(object: magnus::Value) -> Result<Self, magnus::Error> {
                Handle::open(object, $kind).map(Self)
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                self.0.write(to)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                Handle::read(from, $kind, $class).map(Self)
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    };
}

pub(super) use conversions;
