//! Marking in two steps: copy the references out under a guard or a lock, then mark with it released.
//!
//! A mark callback also runs in a walk of the heap, where marking can raise, collect or let other
//! threads run, so the copy must keep its objects alive. A [`Marker`] roots it for every Ractor, which
//! suits only shareable objects. All others go through a [`Batch`].

use std::hint::black_box;

use rb_sys::VALUE;

use super::roots::Roots;
use crate::{cc::without_assist, containers::refs::RefList, ruby::vm::raw};

/// Counts the memory that a [`Container`](super::container::Container) owns.
///
/// ```
/// use holdfast::ruby::{Container, Marker, SharedRef, define_class};
/// use magnus::{Class, eval};
///
/// struct Buffer(Vec<u8>);
/// impl Container for Buffer {
///     fn mark(&self, marker: &mut Marker) {
///         marker.add_bytes(self.0.capacity());
///     }
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Buffer")?.obj_alloc()?;
/// let buffer = SharedRef::initialize(ruby, &object, Buffer(vec![0; 4096]))?;
/// ruby.require("objspace")?;
/// let size: usize = eval!(ruby, "ObjectSpace.memsize_of(buffer)", buffer)?;
/// assert!(size > 4096);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Default)]
pub struct Marker {
    pub(crate) refs: RefList,
    /// Whether only the references matter.
    pub(crate) ignores_bytes: bool,
}

impl Marker {
    /// Counts memory that the container owns toward `ObjectSpace.memsize_of`.
    pub fn add_bytes(&mut self, bytes: usize) {
        self.refs.bytes += bytes;
    }

    pub(crate) fn add(&mut self, object: VALUE) {
        self.refs.references.push(object as usize);
    }

    /// The body of a mark callback: marks and pins the shareable objects that `collect` adds.
    pub(crate) fn run(collect: impl FnOnce(&mut Marker)) {
        // Its own function, so that everything is dropped before Ruby's jump goes on.
        if let Err(error) = Self::try_run(collect) {
            // SAFETY: Ruby raised this inside `rb_gc_mark`, so our caller expects the jump.
            unsafe { raw::propagate(error) }
        }
    }

    fn try_run(collect: impl FnOnce(&mut Marker)) -> Result<(), magnus::Error> {
        let mut marker = Self {
            ignores_bytes: true,
            ..Self::default()
        };
        without_assist(|| collect(&mut marker));
        let objects = marker.refs.references.iter().map(|&object| object as VALUE);
        let mark_all = || {
            objects
                .clone()
                // SAFETY: this is a mark callback, and the objects were in a live container just now.
                .for_each(|object| unsafe { rb_sys::rb_gc_mark(object) })
        };
        if objects.len() == 0 || raw::is_collecting() {
            mark_all();
            return Ok(());
        }
        // A heap walk, where marking can raise, or allocate and so collect an object that another
        // Ractor has popped since we copied it.
        // SAFETY: containers hold shareable objects, and we have passed no safepoint.
        let _roots = unsafe { Roots::new(objects.clone().collect()) };
        raw::protect(mark_all)
    }
}

/// Some of the objects that a mark callback has yet to mark.
pub(crate) struct Batch {
    objects: [VALUE; 64],
    len: usize,
    /// The lowest key that hasn't been in a batch.
    pub(crate) next: u64,
}

impl Batch {
    /// Takes the first few of `objects`, which come in order of their keys, from `next` on.
    pub(crate) fn fill(&mut self, objects: impl Iterator<Item = (u64, VALUE)>) {
        for (slot, (key, object)) in self.objects.iter_mut().zip(objects) {
            (*slot, self.len, self.next) = (object, self.len + 1, key + 1);
        }
    }

    /// Marks a collection that may change meanwhile. A batch is on the stack, which keeps it alive.
    ///
    /// # Safety
    ///
    /// This is a mark callback, and the objects are live when `fill` gives them.
    pub(crate) unsafe fn mark_all(fill: impl Fn(&mut Self)) {
        let mut batch = Self {
            objects: [0; 64],
            len: 0,
            next: 0,
        };
        loop {
            fill(&mut batch);
            let objects = &black_box(&batch).objects[..batch.len];
            // SAFETY: the caller's promise.
            (objects.iter()).for_each(|&object| unsafe { rb_sys::rb_gc_mark(object) });
            if std::mem::take(&mut black_box(&mut batch).len) < batch.objects.len() {
                return;
            }
        }
    }

    /// As [`mark_all`](Self::mark_all), for objects that have no keys and may change places.
    ///
    /// # Safety
    ///
    /// This is a mark callback, and the objects are live when `list` gives them.
    pub(crate) unsafe fn mark_unordered<List: IntoIterator<Item = VALUE>>(list: impl Fn() -> List) {
        // Their addresses serve as keys. An immediate needs no marking, and -1 would have no next key.
        let fill = |batch: &mut Self| {
            let mut rest: Vec<_> = list()
                .into_iter()
                .filter(|&it| raw::is_heap(it) && it >= batch.next)
                .collect();
            rest.sort_unstable();
            batch.fill(rest.into_iter().map(|object| (object, object)));
        };
        // SAFETY: the caller's promise. In a GC, marking neither raises nor collects.
        unsafe {
            match raw::is_collecting() {
                true => list().into_iter().for_each(|it| rb_sys::rb_gc_mark(it)),
                false => Self::mark_all(fill),
            }
        }
    }
}
