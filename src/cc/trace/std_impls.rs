//! `Trace` for the standard library's types.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::marker::PhantomData;
use std::num::{NonZero, Saturating, Wrapping};
use std::sync::atomic;
use std::{ffi, net, ops, path, time};

use super::{Trace, Tracer};

macro_rules! leaves {
    ($($([$($generics:tt)*])? for $ty:ty),* $(,)?) => {$(
        // SAFETY: visits nothing.
        unsafe impl<$($($generics)*)?> Trace for $ty {
            #[inline]
            fn trace(&self, _: &mut Tracer<'_>) {}

            #[inline]
            fn is_type_tracked() -> bool {
                false
            }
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
    for (), for bool, for char, for f32, for f64, for str, for String,
    for ffi::CStr, for ffi::CString, for ffi::OsStr, for ffi::OsString, for path::Path, for path::PathBuf,
    for time::Duration, for time::Instant, for time::SystemTime,
    for net::IpAddr, for net::Ipv4Addr, for net::Ipv6Addr, for net::SocketAddr,
    for std::any::TypeId, for std::cmp::Ordering, for std::convert::Infallible, for Cow<'static, str>,
    for atomic::AtomicBool, for atomic::AtomicUsize, for atomic::AtomicIsize,
    for atomic::AtomicU8, for atomic::AtomicU16, for atomic::AtomicU32, for atomic::AtomicU64,
    for atomic::AtomicI8, for atomic::AtomicI16, for atomic::AtomicI32, for atomic::AtomicI64,
    [T: ?Sized + 'static] for PhantomData<T>,
    [T: ?Sized] for &'static T,
}

macro_rules! owners {
    ($([$($generics:tt)*] $ty:ty, of $($part:ident)+, |$this:ident, $tracer:ident| $visit:expr;)*) => {$(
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
        }
    )*};
}

owners! {
    [T: Trace + ?Sized] Box<T>, of T, |this, tracer| tracer.visit::<T>(this);
    [T: Trace] Reverse<T>, of T, |this, tracer| tracer.visit(&this.0);
    [T: Trace] Option<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] [T], of T, |this, tracer| tracer.visit_all(this);
    [T: Trace, const N: usize] [T; N], of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] Vec<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] VecDeque<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] LinkedList<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] BinaryHeap<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace] BTreeSet<T>, of T, |this, tracer| tracer.visit_all(this);
    [T: Trace, S: 'static] HashSet<T, S>, of T, |this, tracer| tracer.visit_all(this);
    [K: Trace, V: Trace] BTreeMap<K, V>, of K V, |this, tracer| {
        tracer.visit_all(this.keys());
        tracer.visit_all(this.values());
    };
    [K: Trace, V: Trace, S: 'static] HashMap<K, V, S>, of K V, |this, tracer| {
        tracer.visit_all(this.keys());
        tracer.visit_all(this.values());
    };
    [T: Trace, E: Trace] Result<T, E>, of T E, |this, tracer| match this {
        Ok(value) => tracer.visit(value),
        Err(error) => tracer.visit(error),
    };
}

macro_rules! tuples {
    ($(($($part:ident $index:tt)+))*) => {
        owners! {$(
            [$($part: Trace),+] ($($part,)+), of $($part)+, |this, tracer| { $(tracer.visit(&this.$index);)+ };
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
