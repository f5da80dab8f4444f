//! One Ruby value that Ractors can read, replace and wait on.

mod native;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{
    lending::{self, Lender},
    shared::SharedRef,
};
use crate::{
    guard::Lock,
    ruby::{
        gc::{container::Container, mark::Marker},
        parcel::{format::item::Item, frozen::frozen_copy},
        vm::raw,
        wait::{check_interrupts, timeout::Timeout, wait},
    },
    wait::WaitList,
};

/// In place of a value that a native thread has stored, until Ruby has built it.
const UNBUILT: VALUE = raw::UNDEF;

/// What a write has taken out of an atom.
enum Replaced {
    Built(Value),
    /// What a native thread had stored.
    Unbuilt(Item),
}

/// One Ruby value that Ractors can read, replace and wait on, through a [`SharedRef`].
///
/// A value that isn't shareable is stored as a deeply frozen copy.
///
/// ```
/// use holdfast::ruby::{Atom, SharedRef, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Setting")?.obj_alloc()?;
/// let atom = SharedRef::initialize(ruby, &object, Atom::new())?;
/// atom.set(ruby, ruby.eval("[1]")?)?;
/// assert!(atom.get().is_frozen());
/// assert!(atom.compare_and_set(ruby, ruby.eval("[1]")?, ruby.eval("[2]")?)?);
/// assert_eq!(atom.get().inspect(), "[2]");
/// assert_eq!(atom.num_waiting(), 0);
/// # Ok(()) }).unwrap();
/// ```
pub struct Atom {
    /// One word needs no guard: a marker reads all of it in one load. Loads are Acquire and writes
    /// SeqCst, so that whoever gets an object sees it as it was built.
    value: AtomicUsize,
    waiters: WaitList,
    /// It has been lent to [`native`] threads, and keeps a translation.
    is_lent: AtomicBool,
    /// What native threads read. It refers to no object but a value of the atom's.
    translation: Lock<Option<Item>>,
}

impl Atom {
    /// Makes an atom that holds nil.
    pub fn new() -> Self {
        Self {
            value: AtomicUsize::new(raw::NIL as usize),
            waiters: WaitList::default(),
            is_lent: AtomicBool::new(false),
            translation: Lock::default(),
        }
    }

    /// How many threads and fibers are in [`wait_until`](SharedRef::wait_until).
    pub fn num_waiting(&self) -> usize {
        self.waiters.waiting()
    }

    #[inline]
    fn load(&self) -> VALUE {
        self.value.load(Acquire) as VALUE
    }
}

impl Default for Atom {
    fn default() -> Self {
        Self::new()
    }
}

impl Container for Atom {
    fn mark(&self, marker: &mut Marker) {
        let value = self.load();
        if raw::is_heap(value) {
            marker.add(value);
        }
        // Relaxed: it is set before anything that a collection waits for or locks.
        if self.is_lent.load(Relaxed) {
            (self.translation).with(|it| it.as_ref().map(|it| it.list_refs(&mut marker.refs)));
        }
    }
}

impl SharedRef<'_, Atom> {
    /// The value.
    ///
    /// # Panics
    ///
    /// Where [`try_get`](Self::try_get) fails, which only the holdfast gem's own atoms can.
    #[inline]
    pub fn get(self) -> Value {
        (self.try_get(&Ruby::get_with(self.as_value()))).expect("the value can't be built")
    }

    /// The value. If an [`AtomHandle`](crate::ruby::AtomHandle) stored it, its Ruby objects are built
    /// now, which may raise.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let atom = SharedRef::initialize(ruby, &object, Atom::new())?;
    /// assert!(atom.try_get(ruby)?.is_nil());
    /// # Ok(()) }).unwrap();
    /// ```
    #[inline]
    pub fn try_get(self, ruby: &Ruby) -> Result<Value, Error> {
        loop {
            match self.load() {
                UNBUILT => {
                    if let Some(value) = self.build(ruby)? {
                        return Ok(value);
                    }
                }
                // SAFETY: the atom was marking it just now, and we have the GVL.
                value => return Ok(unsafe { raw::value(value) }),
            }
        }
    }

    /// Stores `value`, and returns the stored copy.
    #[inline]
    pub fn set(self, ruby: &Ruby, value: Value) -> Result<Value, Error> {
        let value = frozen_copy(ruby, value)?;
        self.replace(ruby, value).map(|_| value)
    }

    /// Stores `value`, and returns the one that it replaced. If an [`AtomHandle`](crate::ruby::AtomHandle)
    /// stored that one, it is built last, so `value` is stored even if building raises.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let atom = SharedRef::initialize(ruby, &object, Atom::new())?;
    /// atom.set(ruby, ruby.eval(":idle")?)?;
    /// assert_eq!(atom.get_and_set(ruby, ruby.eval(":busy")?)?.inspect(), ":idle");
    /// # Ok(()) }).unwrap();
    /// ```
    #[inline]
    pub fn get_and_set(self, ruby: &Ruby, value: Value) -> Result<Value, Error> {
        match self.replace(ruby, frozen_copy(ruby, value)?)? {
            Replaced::Built(old) => Ok(old),
            Replaced::Unbuilt(old) => native::build(ruby, &old),
        }
    }

    /// Stores `new` if the value is `expected` or `eql?` to it, and returns whether it did.
    pub fn compare_and_set(self, ruby: &Ruby, expected: Value, new: Value) -> Result<bool, Error> {
        let (expected, new) = (expected.as_raw(), frozen_copy(ruby, new)?);
        loop {
            let old = self.try_get(ruby)?;
            // SAFETY: both are on our stack, and `protect` lets Ruby raise.
            let is_eql = || raw::protect(|| unsafe { rb_sys::rb_eql(expected, old.as_raw()) } != 0);
            if old.as_raw() != expected && !is_eql()? {
                return Ok(false);
            }
            if self.exchange(ruby, old, new)? {
                return Ok(true);
            }
            // A native thread may go on storing equal values, faster than they can be built.
            if self.is_lent.load(Relaxed) {
                check_interrupts()?;
            }
        }
    }

    /// Calls `block` with the value, and stores and returns the result. If another caller has replaced the
    /// value meanwhile, it stores nothing and returns `None`.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let atom = SharedRef::initialize(ruby, &object, Atom::new())?;
    /// atom.set(ruby, ruby.into_value(1))?;
    /// let stored = atom.try_update(ruby, |number| number.funcall("succ", ()))?;
    /// assert_eq!(stored.unwrap().inspect(), "2");
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn try_update(
        self,
        ruby: &Ruby,
        block: impl FnOnce(Value) -> Result<Value, Error>,
    ) -> Result<Option<Value>, Error> {
        let old = self.try_get(ruby)?;
        let new = frozen_copy(ruby, block(old)?)?;
        Ok(self.exchange(ruby, old, new)?.then_some(new))
    }

    /// Waits for a value for which `accept` returns true, and returns that value, or `None` after a timeout.
    ///
    /// `accept` may never see a value that is replaced at once.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let atom = SharedRef::initialize(ruby, &object, Atom::new())?;
    /// let is_set = |value: magnus::Value| Ok(!value.is_nil());
    /// assert!(atom.wait_until(ruby, Timeout::ZERO, is_set)?.is_none());
    /// atom.set(ruby, ruby.eval(":ready")?)?;
    /// assert_eq!(atom.wait_until(ruby, Timeout::NONE, is_set)?.unwrap().inspect(), ":ready");
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn wait_until(
        self,
        ruby: &Ruby,
        timeout: Timeout,
        mut accept: impl FnMut(Value) -> Result<bool, Error>,
    ) -> Result<Option<Value>, Error> {
        let atom: &Atom = &self;
        loop {
            let value = self.try_get(ruby)?;
            if accept(value)? {
                return Ok(Some(value));
            }
            // Only compared. It stays on our stack, so no other object gets its address.
            let refused = value.as_raw();
            let is_replaced = |(): &mut (), _| (atom.load() != refused).then_some(());
            if wait(ruby, &[&atom.waiters], timeout.0, &mut (), is_replaced)?.is_none() {
                return Ok(None);
            }
        }
    }

    /// Stores `new`, which is shareable, whatever the value is.
    #[inline]
    fn replace(self, ruby: &Ruby, new: Value) -> Result<Replaced, Error> {
        loop {
            let old = match self.load() {
                UNBUILT => return self.replace_lent(ruby, new),
                // SAFETY: the atom was marking it just now, and we have the GVL.
                old => unsafe { raw::value(old) },
            };
            if self.exchange(ruby, old, new)? {
                return Ok(Replaced::Built(old));
            }
        }
    }

    /// Compares by identity, so it works for NaN. `old` is on our stack, so no other has its address.
    #[inline]
    fn exchange(self, ruby: &Ruby, old: Value, new: Value) -> Result<bool, Error> {
        // Relaxed: it is read again after the write.
        if self.is_lent.load(Relaxed) {
            return self.exchange_lent(ruby, old, new);
        }
        let (from, to) = (old.as_raw() as usize, new.as_raw() as usize);
        self.prepare(new);
        // Relaxed on failure: that value isn't used.
        if (self.value.compare_exchange(from, to, SeqCst, Relaxed)).is_err() {
            return Ok(false);
        }
        self.announce(new);
        // SeqCst: see `translate_value`.
        if self.is_lent.load(SeqCst) {
            let mut lender = Lender::default();
            self.translate_value(ruby, &mut lender)?;
            lender.finish(ruby)?;
        }
        Ok(true)
    }

    #[cold]
    fn exchange_lent(self, ruby: &Ruby, old: Value, new: Value) -> Result<bool, Error> {
        // SAFETY: it is on our stack, and shareable.
        let translation = unsafe { lending::translate(ruby, &Item::shared(new.as_raw()), None) }?;
        self.prepare(new);
        let exchanged = self.exchange_both(old.as_raw(), new.as_raw(), translation);
        Ok(exchanged.then(|| self.announce(new)).is_some())
    }

    /// Comes before the read-modify-write that stores `value`.
    #[inline]
    fn prepare(self, value: Value) {
        if raw::is_heap(value.as_raw()) {
            // SAFETY: the value is on our stack.
            unsafe { self.will_write(&[value.as_raw()]) };
        }
    }

    /// Follows it.
    #[inline]
    fn announce(self, value: Value) {
        self.waiters.notify_after_rmw(usize::MAX);
        if raw::is_heap(value.as_raw()) {
            // SAFETY: the value is on our stack.
            unsafe { self.written(&[value.as_raw()]) };
        }
    }
}
