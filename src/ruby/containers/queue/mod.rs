//! A queue of Ruby objects.

mod deliver;
mod native;
mod pop;
mod push;
mod select;

use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release},
};

use magnus::{Error, RArray, Ruby, Value};

pub use select::select_any;

use super::shared::SharedRef;
use crate::{
    containers,
    ruby::{
        gc::{container::Container, mark::Marker},
        parcel::{
            format::item::{self, Item},
            unpack::undelivered,
        },
        vm::globals::error_class,
    },
};

/// A queue that carries Ruby objects between Ractors: shareable ones by reference, the rest as
/// copies. Push and pop through a [`SharedRef`].
///
/// ```
/// use holdfast::ruby::{Queue, SharedRef, Timeout, Transfer, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Inbox")?.obj_alloc()?;
/// let queue = SharedRef::initialize(ruby, &object, Queue::bounded(1))?;
/// let item = ruby.eval("[+'job']")?;
/// assert!(queue.push(ruby, item, Transfer::Copy, Timeout::ZERO)?);
/// assert!(!queue.push(ruby, item, Transfer::Copy, Timeout::ZERO)?, "it is full");
/// assert!(queue.pop(ruby, Timeout::NONE)?.unwrap().equal(item)?);
/// # Ok(()) }).unwrap();
/// ```
///
/// # Looking at a queue, and changing it
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let queue = SharedRef::initialize(ruby, &object, Queue::unbounded())?;
/// queue.push_all(ruby, ruby.eval("[1, 2]")?, Timeout::NONE)?;
/// assert_eq!(queue.peek(ruby)?.unwrap().inspect(), "1");
/// assert_eq!(queue.to_a(ruby)?.inspect(), "[1, 2]");
///
/// queue.set_max(8);
/// assert_eq!((queue.len(), queue.max(), queue.num_waiting()), (2, Some(8), 0));
/// queue.clear();
/// queue.close();
/// assert!(queue.is_empty() && queue.is_closed());
/// # Ok(()) }).unwrap();
/// ```
///
/// # Priorities and batches
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let jobs = SharedRef::initialize(ruby, &object, Queue::with_priorities())?;
/// let (urgent, now) = (ruby.eval(":urgent")?, std::time::Duration::ZERO);
/// assert_eq!(jobs.push_all(ruby, ruby.eval("[:first, :second]")?, Timeout::NONE)?, 2);
/// jobs.push_with_priority(ruby, urgent, Transfer::Copy, (-1).into(), now)?;
/// assert_eq!(jobs.pop_many(ruby, 2, Timeout::NONE)?.inspect(), "[:urgent, :first]");
/// # Ok(()) }).unwrap();
/// ```
pub struct Queue {
    pub(crate) items: containers::Queue<Item>,
    /// False while only immediates have been pushed, which a marker needn't look at.
    is_listing: AtomicBool,
    /// Native code has opened the queue, and every item in it has a form that it can read.
    backlog_translated: AtomicBool,
}

impl Queue {
    /// Makes a queue that always has room.
    pub fn unbounded() -> Self {
        Self::new(containers::Queue::unbounded())
    }

    /// Makes an unbounded queue that takes [`push_with_priority`](SharedRef::push_with_priority).
    pub fn with_priorities() -> Self {
        Self::new(containers::Queue::ranked())
    }

    /// Makes a queue that holds at most `max` items.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn bounded(max: usize) -> Self {
        Self::new(containers::Queue::bounded(max))
    }

    fn new(items: containers::Queue<Item>) -> Self {
        Self {
            items,
            is_listing: AtomicBool::new(false),
            backlog_translated: AtomicBool::new(false),
        }
    }

    /// Call it before inserting anything but an immediate.
    #[inline]
    fn expect_objects(&self) {
        // Acquire and Release: whoever sees the flag enters the guard after the listing began.
        if !self.is_listing.load(Acquire) {
            self.items.start_listing(Item::list_refs);
            self.is_listing.store(true, Release);
        }
    }

    /// Refuses all later pushes and wakes every waiter. The items already in can still be popped.
    pub fn close(&self) {
        self.items.close();
    }

    /// Whether [`close`](Self::close) has been called.
    pub fn is_closed(&self) -> bool {
        self.items.is_closed()
    }

    /// How many items there are, with those that a waiter has popped but not yet claimed.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The bound, if there is one.
    pub fn max(&self) -> Option<usize> {
        self.items.max()
    }

    /// Sets the bound. Items beyond a lower bound stay.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn set_max(&self, max: usize) {
        self.items.set_max(max);
    }

    /// Drops every item.
    pub fn clear(&self) {
        self.items.clear();
    }

    /// How many threads and fibers are waiting to push or to pop.
    pub fn num_waiting(&self) -> usize {
        self.items.num_waiting()
    }
}

impl Container for Queue {
    fn mark(&self, marker: &mut Marker) {
        // Acquire: see `expect_objects`. A push that we miss has yet to insert, and to run its barrier.
        if !marker.ignores_bytes || self.is_listing.load(Acquire) {
            self.items.report(&mut marker.refs);
        }
    }
}

impl SharedRef<'_, Queue> {
    /// The next item, which stays in the queue. It raises for a moved IO.
    pub fn peek(self, ruby: &Ruby) -> Result<Option<Value>, Error> {
        let next = self.items.peek(Item::clone);
        // SAFETY: the queue was marking the item's references just now.
        next.map(|item| unsafe { look_at(ruby, &item) }).transpose()
    }

    /// All items, in order, which stay in the queue. It raises for a moved IO.
    pub fn to_a(self, ruby: &Ruby) -> Result<RArray, Error> {
        let mut items = Vec::new();
        self.items.for_each(|item| items.push(item.clone()));
        // SAFETY: the queue was marking the items' references just now, and then they are rooted.
        unsafe {
            let _roots = item::root(&items);
            let array = item::new_array(&items, |it| !undelivered::is_parcel(it))?;
            (items[array.len()..].iter()).try_for_each(|item| array.push(look_at(ruby, item)?))?;
            Ok(array)
        }
    }
}

/// # Safety
///
/// The item's references are live.
unsafe fn look_at(ruby: &Ruby, item: &Item) -> Result<Value, Error> {
    let message = "can't look at a moved IO without taking it; use pop";
    // SAFETY: the caller's promise.
    unsafe {
        match item.has_moved_io() {
            true => Err(Error::new(error_class(ruby), message)),
            false => item.rebuild(ruby),
        }
    }
}
