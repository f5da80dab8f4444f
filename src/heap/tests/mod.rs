//! Objects whose destructor is a closure, and a log of the destructors that have run.

mod destructors;
mod model;
mod rules;
mod threads;

use std::{
    ffi::c_void,
    sync::{Arc, Mutex},
};

use super::{Destructor, Heap, Object};

type Action = Box<dyn FnOnce(Object) + Send>;

#[derive(Clone)]
struct Fixture {
    heap: &'static Heap,
    log: Arc<Mutex<Vec<usize>>>,
}

impl Fixture {
    fn new() -> Self {
        Self {
            heap: Heap::new(),
            log: Arc::default(),
        }
    }

    /// An object whose destructor logs `name` and then calls `action` with it.
    fn object(&self, name: usize, action: impl FnOnce(Object) + Send + 'static) -> Object {
        unsafe extern "C" fn act(address: *mut c_void) {
            // SAFETY: the object holds an `Action`, and is destroyed once.
            unsafe { address.cast::<Action>().read()(Object::at(address).unwrap()) }
        }

        let log = Arc::clone(&self.log);
        let action: Action = Box::new(move |object| {
            log.lock().unwrap().push(name);
            action(object);
        });
        let object = self.allocate(size_of::<Action>(), Some(act));
        // SAFETY: it is large and aligned enough.
        unsafe { object.address().cast::<Action>().write(action) };
        object
    }

    fn leaf(&self, name: usize) -> Object {
        self.object(name, |_| ())
    }

    /// An object with the default destructor that holds these words.
    fn words(&self, words: &[*mut c_void]) -> Object {
        let object = self.allocate(size_of_val(words), None);
        let start = object.address().cast::<*mut c_void>();
        // SAFETY: it is new, and large and aligned enough.
        unsafe { start.copy_from_nonoverlapping(words.as_ptr(), words.len()) };
        object
    }

    /// The retained head of a list of objects named `0..len`.
    fn chain(&self, len: usize) -> Object {
        let link = |next: Option<Object>, name| {
            let node = self.object(name, move |_| next.into_iter().for_each(release));
            Some(retained(node))
        };
        (0..len).rev().fold(None, link).unwrap()
    }

    fn allocate(&self, bytes: usize, destructor: Option<Destructor>) -> Object {
        // SAFETY: each test's destructor fits its object.
        unsafe { self.heap.allocate(1, bytes, destructor) }.unwrap()
    }

    fn cleanup(&self) {
        // SAFETY: each test has its own heap, and has joined its threads.
        unsafe { self.heap.cleanup() }
    }

    fn shutdown(&self) {
        // SAFETY: as in `cleanup`.
        unsafe { self.heap.shutdown() }
    }

    /// The names logged since the last call, sorted.
    fn destroyed(&self) -> Vec<usize> {
        let mut names = std::mem::take(&mut *self.log.lock().unwrap());
        names.sort_unstable();
        names
    }

    fn allocated(&self) -> usize {
        self.heap.directory.select(|_| true).len()
    }
}

fn retained(object: Object) -> Object {
    object.retain();
    object
}

fn release(object: Object) {
    // SAFETY: the tests keep the C contract.
    unsafe { object.release() }
}

fn deallocate(object: Object) {
    // SAFETY: as in `release`.
    unsafe { object.deallocate() }
}
