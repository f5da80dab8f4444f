//! Items that have left the rings but still belong to the queue.

use std::collections::VecDeque;

use crate::fork;

/// Names an in-flight item, and the process whose thread is carrying it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    number: u64,
    generation: u64,
}

/// The in-flight slots, oldest first. An item without a live ticket is at the front of the queue.
pub(crate) struct Slots<T> {
    slots: VecDeque<(Option<Ticket>, T)>,
    issued: u64,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self {
            slots: VecDeque::new(),
            issued: 0,
        }
    }
}

impl<T> Slots<T> {
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().map(|(_, item)| item)
    }

    pub(crate) fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().map(|(_, item)| item)
    }

    /// Takes the oldest item that nobody is carrying.
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.remove(self.first_free()?)
    }

    /// Issues a ticket for the oldest item that nobody is carrying, or else for `next()`.
    pub(crate) fn hold(&mut self, next: impl FnOnce() -> Option<T>) -> Option<Ticket> {
        self.issued += 1;
        let ticket = Some(Ticket {
            number: self.issued,
            generation: fork::generation(),
        });
        match self.first_free() {
            Some(index) => self.slots[index].0 = ticket,
            None => self.slots.push_back((ticket, next()?)),
        }
        ticket
    }

    /// Takes the ticket's item, unless the queue was cleared meanwhile.
    pub(crate) fn claim(&mut self, ticket: Ticket) -> Option<T> {
        self.remove(
            self.slots
                .iter()
                .position(|(held, _)| *held == Some(ticket))?,
        )
    }

    /// Leaves the ticket's item for any popper.
    pub(crate) fn give_back(&mut self, ticket: Ticket) {
        if let Some((held, _)) = self
            .slots
            .iter_mut()
            .find(|(held, _)| *held == Some(ticket))
        {
            *held = None;
        }
    }

    pub(crate) fn push_front(&mut self, item: T) {
        self.slots.push_front((None, item));
    }

    /// Empties the slots, and returns what was in them.
    pub(crate) fn take(&mut self) -> Self {
        Self {
            slots: std::mem::take(&mut self.slots),
            issued: 0,
        }
    }

    fn first_free(&self) -> Option<usize> {
        // A ticket from before a fork belongs to a thread of the parent.
        let generation = fork::generation();
        self.slots
            .iter()
            .position(|(held, _)| held.is_none_or(|it| it.generation != generation))
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        let (_, item) = self.slots.remove(index)?;
        if self.slots.is_empty() {
            self.slots.shrink_to(16);
        }
        Some(item)
    }
}
