//! [`Shared`], which [`SharedRef`] replaces. It gains no methods.
#![allow(deprecated)]

use std::{hint::black_box, ops::Deref, ptr::NonNull, time::Duration};

use magnus::{Error, IntoValue, RArray, Ruby, TryConvert, Value, block::Proc};

use super::{
    atom::Atom,
    map::{Map, Retention},
    pool::Pool,
    queue::{Queue, select_any},
    shared::SharedRef,
    structure::{Stored, Structure},
};
use crate::{
    containers::{PopError, Priority},
    ruby::{gc::container::Container, parcel::pack::Transfer, wait::timeout::Timeout},
};

/// A Ruby object that holds a `T`. It must stay on the stack.
///
/// Each of its methods does what the [`SharedRef`] method of the same name does.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// # #[allow(deprecated)]
/// let old: Shared<Latch> = Shared::initialize(ruby, object, Latch::new(3))?;
/// let new: SharedRef<Latch> = SharedRef::new(&object)?;
/// assert_eq!(old.count(), new.count());
/// assert!(old.as_value().equal(new.as_value())?);
/// # Ok(()) }).unwrap();
/// ```
#[deprecated(
    note = "Ruby frees the container under a `Shared` that is kept off the stack, as in a `Vec`; \
            use `SharedRef`, with `holdfast::ruby::method!`"
)]
pub struct Shared<T> {
    object: Value,
    container: NonNull<T>,
}

impl<T: Container> Shared<T> {
    /// As [`SharedRef::initialize`].
    pub fn initialize(ruby: &Ruby, object: Value, container: T) -> Result<Self, Error> {
        SharedRef::initialize(ruby, &object, container).map(Self::from)
    }
}

impl<T> Shared<T> {
    /// The Ruby object.
    #[inline]
    pub fn as_value(self) -> Value {
        self.object
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Shared<T> {}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // Or the optimizer would keep only the container's address, which Ruby doesn't recognise.
        // SAFETY: the object on the stack keeps its container alive, and a cell is set only once.
        unsafe { black_box(self).container.as_ref() }
    }
}

impl<T: Container> TryConvert for Shared<T> {
    #[inline]
    fn try_convert(object: Value) -> Result<Self, Error> {
        SharedRef::of_pinned(&object).map(Self::from)
    }
}

impl<T> IntoValue for Shared<T> {
    #[inline]
    fn into_value_with(self, _: &Ruby) -> Value {
        self.object
    }
}

impl<T> Shared<T> {
    #[inline]
    fn from(borrowed: SharedRef<'_, T>) -> Self {
        Self {
            object: borrowed.as_value(),
            container: NonNull::from(&*borrowed),
        }
    }

    #[inline]
    fn borrow(&self) -> SharedRef<'_, T> {
        SharedRef::from_parts(self.object, self)
    }
}

macro_rules! forward {
    ($($name:ident $(<$generic:ident>)? ($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("As `SharedRef::", stringify!($name), "`.")]
        #[inline]
        pub fn $name $(<$generic>)? (self, $($argument: $kind),*) -> $result {
            self.borrow().$name($($argument),*)
        }
    )*};
}

type Outcome<T = Value> = Result<T, Error>;

impl Shared<Atom> {
    forward! {
        get() -> Value;
        set(ruby: &Ruby, value: Value) -> Outcome;
        get_and_set(ruby: &Ruby, value: Value) -> Outcome;
        compare_and_set(ruby: &Ruby, expected: Value, new: Value) -> Outcome<bool>;
        try_update(ruby: &Ruby, block: impl FnOnce(Value) -> Outcome) -> Outcome<Option<Value>>;
        wait_until(ruby: &Ruby, timeout: Timeout, accept: impl FnMut(Value) -> Outcome<bool>)
            -> Outcome<Option<Value>>;
    }
}

impl<R: Retention> Shared<Map<R>> {
    forward! {
        get(key: Value) -> Outcome<Option<Value>>;
        contains_key(key: Value) -> Outcome<bool>;
        keys() -> Outcome<RArray>;
        values() -> Outcome<RArray>;
        keys_and_values() -> Outcome<RArray>;
        default_proc() -> Option<Proc>;
        set_default_proc(ruby: &Ruby, block: Proc) -> Outcome<()>;
        clear(ruby: &Ruby) -> Outcome<()>;
        put(ruby: &Ruby, key: Value, value: Value, timeout: Timeout) -> Outcome;
        get_and_set(ruby: &Ruby, key: Value, value: Value, timeout: Timeout) -> Outcome<Option<Value>>;
        put_if_absent(ruby: &Ruby, key: Value, value: Value, timeout: Timeout) -> Outcome<Option<Value>>;
        replace_if_exists(ruby: &Ruby, key: Value, value: Value, timeout: Timeout) -> Outcome<Option<Value>>;
        delete(ruby: &Ruby, key: Value, timeout: Timeout) -> Outcome<Option<Value>>;
        replace_pair(ruby: &Ruby, key: Value, expected: Value, new: Option<Value>, timeout: Timeout)
            -> Outcome<bool>;
        increment(ruby: &Ruby, key: Value, by: Value, timeout: Timeout) -> Outcome;
        compute_if_absent(ruby: &Ruby, key: Value, timeout: Timeout, block: impl FnOnce() -> Outcome) -> Outcome;
        compute(ruby: &Ruby, key: Value, timeout: Timeout, block: impl FnOnce(Option<Value>) -> Outcome)
            -> Outcome<Option<Value>>;
        compute_if_present(
            ruby: &Ruby, key: Value, otherwise: Option<Value>, timeout: Timeout, block: impl FnOnce(Value) -> Outcome
        ) -> Outcome<Option<Value>>;
    }
}

impl Shared<Queue> {
    forward! {
        peek(ruby: &Ruby) -> Outcome<Option<Value>>;
        to_a(ruby: &Ruby) -> Outcome<RArray>;
        pop(ruby: &Ruby, timeout: Timeout) -> Outcome<Result<Value, PopError>>;
        pop_many(ruby: &Ruby, max: usize, timeout: Timeout) -> Outcome<RArray>;
        push(ruby: &Ruby, value: Value, transfer: Transfer, timeout: Timeout) -> Outcome<bool>;
        push_all(ruby: &Ruby, values: RArray, timeout: Timeout) -> Outcome<usize>;
        push_with_priority(ruby: &Ruby, value: Value, transfer: Transfer, priority: Priority, delay: Duration)
            -> Outcome<()>;
    }
}

impl<T: Send + Sync + 'static> Shared<Structure<T>> {
    forward! {
        store(ruby: &Ruby, value: Value) -> Outcome<Stored>;
        load(ruby: &Ruby, stored: &Stored) -> Outcome;
        wait_for<R>(ruby: &Ruby, timeout: Timeout, attempt: impl FnMut(&mut T) -> Option<R> + Send)
            -> Outcome<Option<R>>;
    }
}

/// As [`select_any`], over queues alone.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let queue = SharedRef::initialize(ruby, &object, Queue::unbounded())?;
/// queue.push(ruby, ruby.into_value(7), Transfer::Copy, Timeout::NONE)?;
/// # #[allow(deprecated)]
/// let (source, item) = select(ruby, &[object], Timeout::NONE)?.unwrap();
/// assert_eq!((source.len(), item.to_string()), (0, "7".into()));
/// # Ok(()) }).unwrap();
/// ```
#[deprecated(note = "it returns a `Shared`; use `select_any`")]
pub fn select(
    ruby: &Ruby,
    queues: &[Value],
    timeout: Timeout,
) -> Outcome<Result<(Shared<Queue>, Value), PopError>> {
    (queues.iter()).try_for_each(|&queue| Shared::<Queue>::try_convert(queue).map(drop))?;
    Ok(match select_any(ruby, queues, timeout)? {
        Ok((queue, item)) => Ok((Shared::try_convert(queue)?, item)),
        Err(reason) => Err(reason),
    })
}

impl Pool {
    /// As [`initialize_in`](Self::initialize_in).
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let factory = ruby.eval("Kernel.instance_eval { proc { Object.new } }")?;
    /// # #[allow(deprecated)]
    /// let pool = Pool::initialize(ruby, object, 4, std::time::Duration::ZERO, factory)?;
    /// assert_eq!(pool.size(), 4);
    /// # Ok(()) }).unwrap();
    /// ```
    #[deprecated(note = "it returns a `Shared`; use `Pool::initialize_in`")]
    pub fn initialize(
        ruby: &Ruby,
        object: Value,
        per_ractor: usize,
        timeout: Duration,
        factory: Proc,
    ) -> Outcome<Shared<Self>> {
        Self::initialize_in(ruby, &object, per_ractor, timeout, factory).map(Shared::from)
    }
}
