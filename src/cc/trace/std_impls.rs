//! `Trace` for the standard library's types.

use std::any::TypeId;
use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::marker::PhantomData;
use std::mem::needs_drop;
use std::num::{NonZero, Saturating, Wrapping};
use std::sync::atomic;
use std::{ffi, net, ops, path, time};

use super::{Trace, Tracer};

macro_rules! leaves {
    ($($([$($generics:tt)*])? for $ty:ty $(=> $bytes:expr)?),* $(,)?) => {$(
        // SAFETY: visits nothing.
        unsafe impl<$($($generics)*)?> Trace for $ty {
            #[inline]
            fn trace(&self, _: &mut Tracer<'_>) {}

            #[inline]
            fn is_type_tracked() -> bool {
                false
            }

            $(
                #[inline]
                fn __owned_bytes(&self, _: &mut u32) -> usize {
                    $bytes(self)
                }
            )?
        }
    )*};
}

macro_rules! integers {
    ($($ty:ty)*) => {$(
        leaves!(for $ty, for NonZero<$ty>, for Wrapping<$ty>, for Saturating<$ty>);
        leaves!(for ops::Range<$ty>, for ops::RangeInclusive<$ty>);
    )*};
}

integers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

leaves! {
    for (), for bool, for char, for f32, for f64, for str,
    for ffi::CStr, for ffi::OsStr, for path::Path,
    for String => Self::capacity, for ffi::OsString => Self::capacity, for path::PathBuf => Self::capacity,
    for ffi::CString => ffi::CStr::count_bytes,
    for Cow<'static, str> => |text: &Self| if let Cow::Owned(text) = text { text.capacity() } else { 0 },
    for time::Duration, for time::Instant, for time::SystemTime,
    for net::IpAddr, for net::Ipv4Addr, for net::Ipv6Addr, for net::SocketAddr,
    for TypeId, for std::cmp::Ordering, for std::convert::Infallible,
    for atomic::AtomicBool, for atomic::AtomicUsize, for atomic::AtomicIsize,
    for atomic::AtomicU8, for atomic::AtomicU16, for atomic::AtomicU32, for atomic::AtomicU64,
    for atomic::AtomicI8, for atomic::AtomicI16, for atomic::AtomicI32, for atomic::AtomicI64,
    [T: ?Sized + 'static] for PhantomData<T>,
    [T: ?Sized] for &'static T,
}

/// Estimates what `len` items own, from the first few of `items`.
#[inline]
fn sample<'item, T: Trace>(
    items: impl Iterator<Item = &'item T>,
    len: usize,
    budget: &mut u32,
) -> usize {
    let wanted = if needs_drop::<T>() {
        budget.div_ceil(4)
    } else {
        0
    };
    let (mut bytes, mut seen) = (0_usize, 0);
    for item in items.take(wanted as usize) {
        let Some(left) = budget.checked_sub(1) else {
            break;
        };
        *budget = left;
        bytes = bytes.saturating_add(T::__owned_bytes(item, budget));
        seen += 1;
    }
    if bytes == 0 {
        0
    } else {
        (bytes / seen).saturating_mul(len)
    }
}

/// The memory of a collection that has `room` for items, with what they own.
#[inline]
fn collection<'item, T: Trace>(
    room: usize,
    items: impl ExactSizeIterator<Item = &'item T>,
    budget: &mut u32,
) -> usize {
    let len = items.len();
    (room * size_of::<T>()).saturating_add(sample(items, len, budget))
}

/// The same for a hash table. To find the items of one that is nearly empty would take too long.
#[inline]
fn table<'item, T: Trace>(
    room: usize,
    items: impl ExactSizeIterator<Item = &'item T>,
    budget: &mut u32,
) -> usize {
    match room <= 256.max(32 * items.len()) {
        true => collection(room, items, budget),
        false => room * size_of::<T>(),
    }
}

macro_rules! owners {
    ($(
        [$($generics:tt)*] $ty:ty, of $($part:ident)+ $(=> $unsized:ty)?,
        |$this:ident, $tracer:ident, $budget:ident| $visit:expr, $bytes:expr;
    )*) => {$(
        // SAFETY: the type owns these parts alone, yields each once, can't change them through `&self`,
        // and only drops them when it is dropped.
        unsafe impl<$($generics)*> Trace for $ty {
            #[inline]
            fn trace(&self, $tracer: &mut Tracer<'_>) {
                let $this = self;
                $visit
            }

            #[inline]
            fn is_type_tracked() -> bool {
                $($part::is_type_tracked())||+
            }

            #[inline]
            fn __owned_bytes(&self, $budget: &mut u32) -> usize {
                let $this = self;
                $bytes
            }

            $(
                fn __type_id(&self) -> TypeId {
                    TypeId::of::<$unsized>()
                }
            )?
        }
    )*};
}

// Sequences are sampled from the back, where a write has most likely added an item.
owners! {
    [T: Trace + ?Sized] Box<T>, of T, |this, tracer, budget| tracer.visit::<T>(this), {
        let contents = budget.checked_sub(1).map_or(0, |left| {
            *budget = left;
            T::__owned_bytes(this, budget)
        });
        contents.saturating_add(size_of_val::<T>(this))
    };
    [T: Trace] Reverse<T>, of T, |this, tracer, budget| tracer.visit(&this.0), this.0.__owned_bytes(budget);
    [T: Trace] Option<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), this.as_ref().map_or(0, |it| T::__owned_bytes(it, budget));
    [T: Trace] [T], of T, |this, tracer, budget| tracer.visit_all(this), collection(0, this.iter().rev(), budget);
    [T: Trace, const N: usize] [T; N], of T => [T], |this, tracer, budget|
        tracer.visit_all(this), collection(0, this.iter(), budget);
    [T: Trace] Vec<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), collection(this.capacity(), this.iter().rev(), budget);
    [T: Trace] VecDeque<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), collection(this.capacity(), this.iter().rev(), budget);
    [T: Trace] LinkedList<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), collection(this.len(), this.iter().rev(), budget);
    [T: Trace] BinaryHeap<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), collection(this.capacity(), this.iter(), budget);
    [T: Trace] BTreeSet<T>, of T, |this, tracer, budget|
        tracer.visit_all(this), collection(this.len(), this.iter(), budget);
    [T: Trace, S: 'static] HashSet<T, S>, of T, |this, tracer, budget|
        tracer.visit_all(this), table(this.capacity(), this.iter(), budget);
    [K: Trace, V: Trace] BTreeMap<K, V>, of K V, |this, tracer, budget| {
        tracer.visit_all(this.keys());
        tracer.visit_all(this.values());
    }, collection(this.len(), this.values(), budget).saturating_add(collection(this.len(), this.keys(), budget));
    [K: Trace, V: Trace, S: 'static] HashMap<K, V, S>, of K V, |this, tracer, budget| {
        tracer.visit_all(this.keys());
        tracer.visit_all(this.values());
    }, table(this.capacity(), this.values(), budget).saturating_add(table(this.capacity(), this.keys(), budget));
    [T: Trace, E: Trace] Result<T, E>, of T E, |this, tracer, budget| match this {
        Ok(value) => tracer.visit(value),
        Err(error) => tracer.visit(error),
    }, match this {
        Ok(value) => T::__owned_bytes(value, budget),
        Err(error) => E::__owned_bytes(error, budget),
    };
}

macro_rules! tuples {
    ($(($($part:ident $index:tt)+))*) => {
        owners! {$(
            [$($part: Trace),+] ($($part,)+), of $($part)+, |this, tracer, budget|
                { $(tracer.visit(&this.$index);)+ },
                0_usize$(.saturating_add(this.$index.__owned_bytes(budget)))+;
        )*}
    };
}

tuples! {
    (A 0)
    (A 0 B 1)
    (A 0 B 1 C 2)
    (A 0 B 1 C 2 D 3)
    (A 0 B 1 C 2 D 3 E 4)
    (A 0 B 1 C 2 D 3 E 4 F 5)
    (A 0 B 1 C 2 D 3 E 4 F 5 G 6)
    (A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7)
}
