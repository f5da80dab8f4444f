//! A new queue's storage: a list under a lock. A ring takes 640 bytes, and a queue that is made for
//! one reply never needs its speed.

use std::collections::VecDeque;

use super::rings::Rings;
use crate::{
    containers::refs::{ListRefs, RefList},
    guard::Lock,
};

/// How many pushes a queue takes before it gets its rings.
const PUSHES: usize = if cfg!(loom) { 1 } else { 8 };

pub(super) struct Starter<T> {
    list: Lock<List<T>>,
    /// None for as long as no item has had anything to report.
    pub(super) list_refs: Option<ListRefs<T>>,
}

struct List<T> {
    items: VecDeque<T>,
    pushes_left: usize,
}

impl<T> Starter<T> {
    pub(super) fn new() -> Self {
        let list = List {
            items: VecDeque::new(),
            pushes_left: PUSHES,
        };
        Self {
            list: list.into(),
            list_refs: None,
        }
    }

    /// Fails once it is time for [`take_as_rings`](Self::take_as_rings).
    #[inline(never)]
    pub(super) fn push(&self, item: T) -> Result<(), T> {
        self.list.with(|list| {
            if list.pushes_left == 0 {
                return Err(item);
            }
            list.pushes_left -= 1;
            list.items.push_back(item);
            Ok(())
        })
    }

    #[inline(never)]
    pub(super) fn pop(&self) -> Option<T> {
        self.list.with(|list| list.items.pop_front())
    }

    pub(super) fn len(&self) -> usize {
        self.list.with(|list| list.items.len())
    }

    pub(super) fn items(&mut self) -> &mut VecDeque<T> {
        &mut self.list.get_mut().items
    }

    /// Moves the items into new rings.
    pub(super) fn take_as_rings(&mut self) -> Rings<T> {
        let mut rings = Rings::new();
        rings.list_refs = self.list_refs;
        let count = self.items().len();
        rings.extend(self.items(), count);
        rings
    }

    pub(super) fn report(&mut self, refs: &mut RefList) {
        refs.bytes += self.items().capacity() * size_of::<T>();
        if let Some(list_refs) = self.list_refs {
            self.items().iter().for_each(|item| list_refs(item, refs));
        }
    }
}
