//! Runs destructors in a loop: what one releases joins a list, and is freed after it returns.

use std::{
    cell::{Cell, RefCell},
    ptr,
};

use smallvec::SmallVec;

use super::{Heap, Object};

thread_local! {
    /// Null, or the innermost cascade on this thread's stack. A destructor doesn't call Ruby, so
    /// Ruby can't move the caller to another native thread while it is set.
    static RUNNING: Cell<*const Cascade> = const { Cell::new(ptr::null()) };
}

/// Which of a heap's objects to free, beyond those that are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sweep {
    Unretained,
    All,
}

/// One outermost call's work on one heap.
pub(super) struct Cascade {
    heap: &'static Heap,
    /// The cascade of another heap whose destructor began this one, or null. A thread has one for
    /// each heap at most, which bounds the stack even when a chain goes to and fro between heaps.
    outer: *const Cascade,
    /// Never borrowed while a destructor runs.
    listed: RefCell<SmallVec<[Object; 8]>>,
    sweep: Cell<Option<Sweep>>,
}

impl Cascade {
    /// Gives `add` this thread's cascade on `heap`. A running one gets to the work when the current
    /// destructor has returned. A new one does it now, and frees `allowance` objects at most.
    pub(super) fn join(heap: &'static Heap, allowance: usize, add: impl FnOnce(&Self)) {
        match Self::running(heap) {
            // SAFETY: it is further up this thread's stack.
            Some(running) => add(unsafe { &*running }),
            None => Self::run(heap, add, allowance, || None),
        }
    }

    /// Frees up to `allowance` of the objects that wait, unless a destructor of this heap is calling.
    pub(super) fn catch_up(heap: &'static Heap, allowance: usize) {
        if Self::running(heap).is_none() {
            Self::run(heap, |_| (), allowance, || heap.with_waiting(Vec::pop));
        }
    }

    /// Takes an object that the caller had to list.
    pub(super) fn list(&self, object: Object) {
        self.listed.borrow_mut().push(object);
    }

    pub(super) fn ask_for(&self, sweep: Sweep) {
        self.sweep.set(self.sweep.get().max(Some(sweep)));
    }

    fn running(heap: &Heap) -> Option<*const Self> {
        let mut next = RUNNING.get();
        // SAFETY: each cascade of the chain is further up this thread's stack.
        while let Some(cascade) = unsafe { next.as_ref() } {
            if ptr::eq(cascade.heap, heap) {
                return Some(next);
            }
            next = cascade.outer;
        }
        None
    }

    fn run(
        heap: &'static Heap,
        begin: impl FnOnce(&Self),
        mut allowance: usize,
        more: impl Fn() -> Option<Object>,
    ) {
        let cascade = Self {
            heap,
            outer: RUNNING.get(),
            listed: RefCell::default(),
            sweep: Cell::new(None),
        };
        begin(&cascade);
        // Nothing unwinds before this is undone: a destructor is `extern "C"`.
        RUNNING.set(&cascade);
        while allowance > 0 && cascade.sweep.get().is_none() {
            let Some(object) = cascade.next().or_else(&more) else {
                break;
            };
            if cascade.destroy(object) {
                // SAFETY: it came off a list, so it is ours alone.
                unsafe { heap.free(object) };
                allowance -= 1;
            }
        }
        if cascade.sweep.get().is_some() {
            cascade.sweep_heap();
        }
        RUNNING.set(cascade.outer);

        let rest = cascade.listed.into_inner();
        if !rest.is_empty() {
            heap.with_waiting(|waiting| waiting.extend(rest));
        }
    }

    /// Frees no memory until the last destructor has run. They run in no particular order, and each
    /// may still read, release or deallocate its neighbours. So an object may be listed twice here.
    fn sweep_heap(&self) {
        let directory = &self.heap.directory;
        let mut found = self.heap.with_waiting(std::mem::take);
        loop {
            while let Some(object) = self.next().or_else(|| found.pop()) {
                self.destroy(object);
            }
            // Again each time, for what the destructors allocated.
            found = directory.select(|object| {
                !object.is_destroyed() && (self.spares_none() || object.count() == 0)
            });
            if found.is_empty() {
                break;
            }
        }
        for object in directory.select(Object::is_destroyed) {
            // SAFETY: no list has it, and nothing races a sweep, so its destructor has ended or
            // was on a thread that a fork left behind.
            unsafe { self.heap.free(object) };
        }
    }

    fn spares_none(&self) -> bool {
        self.sweep.get() == Some(Sweep::All)
    }

    fn next(&self) -> Option<Object> {
        self.listed.borrow_mut().pop()
    }

    /// Runs the object's destructor, and returns true, if it is due.
    fn destroy(&self, object: Object) -> bool {
        if !object.condemn(self.spares_none()) {
            return false;
        }
        match object.destructor() {
            // SAFETY: whoever allocated the object promised that this call is sound, once.
            Some(destructor) => unsafe { destructor(object.address()) },
            None => self.release_words(object),
        }
        true
    }

    /// The default destructor.
    fn release_words(&self, object: Object) {
        // SAFETY: it has no owner left to write to it, and we free it only later.
        let words = unsafe { object.words() }.iter();
        for &word in words.filter(|&&word| Object::could_be_at(word)) {
            // Under the directory's lock: a word that only looks like a reference keeps nothing alive.
            if let Some(released) = self.heap.directory.find(word, Object::count_down) {
                self.list(released);
            }
        }
    }
}
