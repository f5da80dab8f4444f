//! Pushing: pack, insert, and then the write barrier.

use std::{collections::VecDeque, time::Duration};

use magnus::{Error, RArray, Ruby, Value, rb_sys::AsRawValue};

use super::Queue;
use crate::{
    containers::{Priority, queue::Rejection},
    fork,
    ruby::{
        containers::shared::SharedRef,
        gc::{memory, roots::Roots},
        parcel::{
            format::item::{self, Item},
            pack::{Packer, Transfer},
        },
        vm::{globals, raw, version::FORK_CUTS_IN},
        wait::{linger, timeout::Timeout, wait},
    },
};

/// Items that wait for room.
#[derive(Default)]
struct Pending {
    items: VecDeque<Item>,
    /// The pusher's stack isn't enough. If another thread forks between an insert that has waited
    /// and its write barrier, the child has the item but neither that stack nor the barrier.
    roots: Roots,
    /// The fork generation in which `roots` were made.
    generation: u64,
}

impl Drop for Pending {
    fn drop(&mut self) {
        // A wait on a descriptor keeps this in a hidden object, which such a child collects.
        if FORK_CUTS_IN && self.generation != fork::generation() {
            std::mem::forget(std::mem::take(&mut self.roots));
        }
    }
}

impl SharedRef<'_, Queue> {
    /// Pushes `value`, waiting for room. Returns false on a timeout, and raises `ClosedQueueError`
    /// if the queue is closed or `TypeError` if the value can't be copied.
    #[inline]
    pub fn push(
        self,
        ruby: &Ruby,
        value: Value,
        transfer: Transfer,
        timeout: Timeout,
    ) -> Result<bool, Error> {
        memory::report(ruby)?;
        if !raw::is_known_shareable(value) {
            return self.pack_and_push(ruby, value, transfer, timeout);
        }
        let value = [value.as_raw()];
        let references = &value[..usize::from(raw::is_heap(value[0]))];
        if !references.is_empty() {
            self.expect_objects();
        }
        // SAFETY: the value is pinned on our stack.
        unsafe { self.insert(ruby, Item::shared(value[0]), references, timeout) }
    }

    #[inline(never)]
    fn pack_and_push(
        self,
        ruby: &Ruby,
        value: Value,
        transfer: Transfer,
        timeout: Timeout,
    ) -> Result<bool, Error> {
        let mut packer = Packer::new(transfer);
        let item = packer.pack(ruby, value)?;
        self.expect_objects();
        // SAFETY: the packer pins the item's references.
        let pushed = unsafe { self.insert(ruby, item, packer.references(), timeout)? };
        if pushed {
            packer.finish_move()?;
        }
        Ok(pushed)
    }

    /// # Safety
    ///
    /// `references` are the item's, and are pinned.
    #[inline]
    unsafe fn insert(
        self,
        ruby: &Ruby,
        item: Item,
        references: &[rb_sys::VALUE],
        timeout: Timeout,
    ) -> Result<bool, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            self.will_write(references);
            match self.items.offer(item) {
                Ok(()) => self.written(references),
                Err(Rejection::Closed(_)) => return Err(closed(ruby)),
                Err(Rejection::Full(item)) => {
                    return Ok(self.insert_all(ruby, [item].into(), timeout)? == 1);
                }
                Err(Rejection::Filtered(item)) => {
                    return self.insert_translated(ruby, item, references, timeout);
                }
            }
        }
        Ok(true)
    }

    /// # Safety
    ///
    /// As for [`insert`](Self::insert).
    #[inline(never)]
    unsafe fn insert_translated(
        self,
        ruby: &Ruby,
        item: Item,
        references: &[rb_sys::VALUE],
        timeout: Timeout,
    ) -> Result<bool, Error> {
        // SAFETY: the caller's promise, and a translation has its item's references.
        unsafe { self.insert(ruby, self.translate(ruby, &item)?, references, timeout) }
    }

    /// Pushes `value` to a queue [with priorities](Queue::with_priorities), where it can be popped
    /// once `delay` has passed. It raises as [`push`](Self::push) does, and never waits.
    pub fn push_with_priority(
        self,
        ruby: &Ruby,
        value: Value,
        transfer: Transfer,
        priority: Priority,
        delay: Duration,
    ) -> Result<(), Error> {
        if !self.items.is_ranked {
            return Err(Error::new(
                ruby.exception_type_error(),
                "the queue has no priorities",
            ));
        }
        memory::report(ruby)?;
        let mut packer = Packer::new(transfer);
        let mut item = packer.pack(ruby, value)?;
        self.expect_objects();
        // SAFETY: the packer pins the references.
        unsafe {
            loop {
                self.will_write(packer.references());
                item = match self.items.try_push_ranked(item, priority, delay) {
                    Ok(()) => break,
                    Err(Rejection::Closed(_)) => return Err(closed(ruby)),
                    Err(Rejection::Filtered(item)) => self.translate(ruby, &item)?,
                    Err(Rejection::Full(_)) => {
                        return Err(Error::new(ruby.exception_thread_error(), "queue full"));
                    }
                };
            }
            self.written(packer.references());
        }
        packer.finish_move()
    }

    /// Pushes `values` in order, waiting for room as it goes, and returns how many went in: fewer
    /// after a timeout, or if the queue is closed meanwhile. It raises, with none pushed, if one
    /// can't be copied or if the queue is closed before the first.
    pub fn push_all(self, ruby: &Ruby, values: RArray, timeout: Timeout) -> Result<usize, Error> {
        memory::report(ruby)?;
        let mut items = Vec::with_capacity(values.len());
        // SAFETY: no Ruby call is made while the slice is borrowed.
        let immediates = unsafe { values.as_slice() }
            .iter()
            .map(|value| value.as_raw());
        items.extend(
            immediates
                .take_while(|&value| !raw::is_heap(value))
                .map(Item::shared),
        );
        let mut packer = Packer::new(Transfer::Copy);
        // A hook may change the Array, so its length is read each time.
        while items.len() < values.len() {
            // SAFETY: as above, and the index is in range.
            let value = unsafe { values.as_slice() }[items.len()];
            items.push(packer.pack(ruby, value)?);
            self.expect_objects();
        }
        // SAFETY: the packer pins the references of all that it packed.
        unsafe { self.insert_all(ruby, items.into(), timeout) }
    }

    /// # Safety
    ///
    /// The items' references are pinned.
    #[inline(never)]
    unsafe fn insert_all(
        self,
        ruby: &Ruby,
        items: VecDeque<Item>,
        timeout: Timeout,
    ) -> Result<usize, Error> {
        // Listed now, since an item is another thread's from the moment it is in.
        let mut references = Vec::new();
        let mut owners = Vec::new();
        for (index, item) in items.iter().enumerate() {
            item.references(|object| {
                references.push(object);
                owners.push(index);
            });
        }
        let (queue, total) = (&self.items, items.len());
        let mut pending = Pending {
            items,
            roots: Roots::default(),
            generation: fork::generation(),
        };
        let attempt = |pending: &mut Pending| {
            let before = pending.items.len();
            loop {
                match queue.try_push_many(&mut pending.items) {
                    Ok(_) if !pending.items.is_empty() => {}
                    Err(Rejection::Full(())) if pending.items.len() == before => return None,
                    // Barriers and translating take the GVL, so any other outcome ends the wait.
                    outcome => return Some(outcome.map(drop)),
                }
            }
        };
        let attempt_now = |pending: &mut _| attempt(pending).or(Some(Err(Rejection::Full(()))));
        let (mut announced, mut rooted) = (0, false);
        // SAFETY: the caller's promise.
        unsafe { self.will_write(&references) };
        // None after a timeout.
        let mut outcome = attempt_now(&mut pending);
        loop {
            let pushed = total - pending.items.len();
            let fresh = owners[announced..].partition_point(|&owner| owner < pushed);
            // SAFETY: the caller's promise.
            unsafe { self.written(&references[announced..announced + fresh]) };
            announced += fresh;
            match outcome {
                Some(Err(Rejection::Closed(()))) if pushed == 0 => return Err(closed(ruby)),
                Some(Err(Rejection::Full(()) | Rejection::Filtered(()))) => {}
                _ => return Ok(pushed),
            }
            if !std::mem::replace(&mut rooted, true) {
                // SAFETY: the caller's promise.
                pending.roots = unsafe { item::root(&pending.items) };
            }
            if outcome == Some(Err(Rejection::Filtered(()))) {
                for item in pending.items.iter_mut().filter(|it| !it.is_translated()) {
                    // SAFETY: the caller's promise.
                    *item = unsafe { self.translate(ruby, item)? };
                }
                outcome = attempt_now(&mut pending);
                continue;
            }
            // Taking each slot as it comes free would keep both sides on one cache line.
            linger(
                ruby,
                Duration::from_nanos(20) * queue.max().map_or(0, |max| max.min(200) as u32),
                timeout.0,
            );
            outcome = wait(
                ruby,
                &[&queue.pushers],
                timeout.0,
                &mut pending,
                |pending, _| attempt(pending),
            )?;
        }
    }
}

#[cold]
fn closed(ruby: &Ruby) -> Error {
    Error::new(
        ruby.get_inner(globals::get().closed_queue_error),
        "queue closed",
    )
}
