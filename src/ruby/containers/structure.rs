//! A structure of your own as a container: marking, write barriers and waiting come with it.

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::*},
    },
};

use magnus::{Error, Ruby, Value};

use super::shared::SharedRef;
use crate::{
    containers::refs::{RefCounts, RefList},
    guard::{self, Lock},
    ruby::{
        gc::{container::Container, mark::Marker, memory},
        parcel::{
            format::item::Item,
            pack::{Packer, Transfer},
        },
        vm::globals::error_class,
        wait::{check_interrupts, timeout::Timeout, wait},
    },
    wait::WaitList,
};

/// Makes any `T` a [`Container`]. It holds Ruby objects as [`Stored`] values, and is reached through
/// the methods of [`Guarded`].
///
/// The structure keeps its own account of what it must mark, so `T` needs no tracing, and no
/// mistake in it can lose an object to the GC. `T` is dropped during GC, and must not call Ruby then.
///
/// ```
/// use holdfast::ruby::{SharedRef, Stored, Structure, Timeout, define_class, method};
/// use magnus::{Error, Module, Ruby, Value};
///
/// type Stack<'call> = SharedRef<'call, Structure<Vec<Stored>>>;
///
/// fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
///     Stack::initialize(ruby, &object, Structure::new(Vec::new())).map(drop)
/// }
/// fn push<'call>(ruby: &Ruby, stack: Stack<'call>, value: Value) -> Result<Stack<'call>, Error> {
///     let item = stack.store(ruby, value)?;
///     stack.write(|items| items.push(item));
///     Ok(stack)
/// }
/// fn pop(ruby: &Ruby, stack: Stack) -> Result<Option<Value>, Error> {
///     let item = stack.wait_for(ruby, Timeout::NONE, Vec::pop)?;
///     item.map(|item| stack.load(ruby, &item)).transpose()
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_class(ruby, ruby.class_object(), "Stack")?;
/// class.define_private_method("initialize", method!(initialize, 0))?;
/// class.define_method("push", method!(push, 1))?;
/// class.define_method("pop", method!(pop, 0))?;
/// assert_eq!(ruby.eval::<Vec<u8>>("Stack.new.push([1]).push([2]).pop")?, [2]);
/// # Ok(()) }).unwrap();
/// ```
pub struct Structure<T> {
    guarded: Arc<Guarded<T>>,
    /// What the live `Stored` values of this structure refer to.
    counts: Arc<Lock<RefCounts>>,
}

impl<T> Structure<T> {
    /// Puts `value` behind a guard.
    pub fn new(value: T) -> Self {
        Self {
            guarded: Arc::new(Guarded {
                value: guard::GuardCell::new(value),
                changes: AtomicU64::new(0),
                waiters: WaitList::default(),
            }),
            counts: Arc::default(),
        }
    }

    /// A handle for a native thread. It may outlive the Ruby object.
    ///
    /// ```
    /// let readings = holdfast::ruby::Structure::new(vec![1]);
    /// let guarded = readings.guarded();
    /// drop(readings);
    /// assert_eq!(guarded.read(Vec::len), 1);
    /// ```
    pub fn guarded(&self) -> Arc<Guarded<T>> {
        self.guarded.clone()
    }
}

impl<T> Deref for Structure<T> {
    type Target = Guarded<T>;

    fn deref(&self) -> &Guarded<T> {
        &self.guarded
    }
}

impl<T: Send + Sync + 'static> Container for Structure<T> {
    fn mark(&self, marker: &mut Marker) {
        marker.add_bytes(size_of::<Guarded<T>>());
        self.counts.with(|counts| counts.report(&mut marker.refs));
    }
}

/// The value in a [`Structure`], behind a [`GcGuard`](crate::GcGuard), for any thread to use.
///
/// The guard's rules hold in every closure: it is short, and doesn't sleep, fork, call Ruby or use
/// the same structure again. Each is `Send` only so that magnus's values can't get in.
///
/// ```
/// let readings = holdfast::ruby::Structure::new(vec![1]);
/// let guarded = readings.guarded();
/// std::thread::spawn(move || guarded.write(|all| all.push(2))).join().unwrap();
/// assert_eq!((readings.read(Vec::len), readings.num_waiting()), (2, 0));
/// ```
pub struct Guarded<T> {
    value: guard::GuardCell<T>,
    /// Counts the writes, each from inside the guard.
    changes: AtomicU64,
    waiters: WaitList,
}

impl<T: Send + Sync> Guarded<T> {
    /// Looks at the value, as one of any number of consumers. It wakes no waiter.
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R + Send) -> R {
        self.value.shared(look)
    }

    /// Changes a value that is concurrent itself, as one of any number of consumers, and wakes the
    /// waiters.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    ///
    /// let hits = holdfast::ruby::Structure::new(AtomicU32::new(0));
    /// hits.consume(|hits| hits.fetch_add(1, Relaxed));
    /// assert_eq!(hits.read(|hits| hits.load(Relaxed)), 1);
    /// ```
    pub fn consume<R>(&self, change: impl FnOnce(&T) -> R + Send) -> R {
        let _wake = Wake(&self.waiters);
        self.value.shared(|value| self.counted(|| change(value)))
    }

    /// Changes the value, alone, and wakes the waiters.
    pub fn write<R>(&self, change: impl FnOnce(&mut T) -> R + Send) -> R {
        let _wake = Wake(&self.waiters);
        self.value.exclusive(|value| self.counted(|| change(value)))
    }

    /// How many threads and fibers are in [`wait_for`](SharedRef::wait_for).
    pub fn num_waiting(&self) -> usize {
        self.waiters.waiting()
    }

    fn counted<R>(&self, change: impl FnOnce() -> R) -> R {
        // Relaxed: a waiter compares it with what it read alone in the guard, and the wait list's
        // fences order it with enlisting.
        self.changes.fetch_add(1, Relaxed);
        change()
    }
}

/// Wakes the waiters once the guard is released, after a panic too.
struct Wake<'list>(&'list WaitList);

impl Drop for Wake<'_> {
    fn drop(&mut self) {
        self.0.notify_all();
    }
}

/// A Ruby value that one [`Structure`] keeps: a shareable object, or a copy of any other.
///
/// Any thread may clone, move and drop it. Only its structure can [`load`](SharedRef::load) it.
///
/// ```
/// use holdfast::ruby::{SharedRef, Structure, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Vault")?.obj_alloc()?;
/// let vault = SharedRef::initialize(ruby, &object, Structure::new(()))?;
/// let stored = vault.store(ruby, ruby.eval("[:kept, +'copied']")?)?;
/// ruby.gc_start();
/// assert_eq!(vault.load(ruby, &stored)?.inspect(), r#"[:kept, "copied"]"#);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Stored(Arc<Entry>);

struct Entry {
    item: Item,
    /// The item's part of `counts`, from before the item was made until it is dropped.
    refs: RefList,
    counts: Arc<Lock<RefCounts>>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.counts.with(|counts| counts.remove(&self.refs));
    }
}

impl<T: Send + Sync + 'static> SharedRef<'_, Structure<T>> {
    /// Takes `value` as a queue's `push` would: by reference if it is shareable, and else as a copy.
    /// It raises `TypeError` if the value can't be copied.
    pub fn store(self, ruby: &Ruby, value: Value) -> Result<Stored, Error> {
        memory::report(ruby)?;
        let mut packer = Packer::new(Transfer::Copy);
        let item = packer.pack(ruby, value)?;
        let mut refs = RefList::default();
        item.list_refs(&mut refs);
        // SAFETY: the packer pins the references.
        unsafe {
            self.will_write(packer.references());
            self.counts.with(|counts| counts.add(&refs));
            self.written(packer.references());
        }
        Ok(Stored(Arc::new(Entry {
            item,
            refs,
            counts: self.counts.clone(),
        })))
    }

    /// The shareable object, or a new copy. It raises for what another structure stored.
    pub fn load(self, ruby: &Ruby, stored: &Stored) -> Result<Value, Error> {
        let ours = Arc::ptr_eq(&stored.0.counts, &self.counts);
        let Some(item) = stored.0.item.share().filter(|_| ours) else {
            let message = "can't load a value that another structure stored";
            return Err(Error::new(error_class(ruby), message));
        };
        // SAFETY: our Ruby object is alive, and has marked the references since they were stored.
        unsafe { item.into_value(ruby) }
    }

    /// Runs `attempt`, alone, now and after each change, until it returns something or the time is
    /// up. An attempt that returns `None` must leave the value as it was.
    ///
    /// It waits as a queue does: without the GVL, or through the Fiber scheduler. An interrupt
    /// raises only before an attempt, so what an attempt takes is never lost.
    pub fn wait_for<R>(
        self,
        ruby: &Ruby,
        timeout: Timeout,
        mut attempt: impl FnMut(&mut T) -> Option<R> + Send,
    ) -> Result<Option<R>, Error> {
        let guarded = &*self.guarded;
        loop {
            // Relaxed, here and below: see `counted`.
            let outcome = guarded.value.exclusive(|value| match attempt(value) {
                Some(done) => Ok(guarded.counted(|| done)),
                None => Err(guarded.changes.load(Relaxed)),
            });
            let seen = match outcome {
                Ok(done) => {
                    guarded.waiters.notify_all();
                    return Ok(Some(done));
                }
                Err(seen) => seen,
            };
            let changed = |(): &mut (), _| (guarded.changes.load(Relaxed) != seen).then_some(());
            if wait(ruby, &[&guarded.waiters], timeout.0, &mut (), changed)?.is_none() {
                return Ok(None);
            }
            // Under a stream of changes the wait never sleeps, and a GC needs this safepoint.
            check_interrupts()?;
        }
    }
}
