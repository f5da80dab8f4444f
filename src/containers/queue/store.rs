//! Where a queue keeps its items, which decides the order that they come out in.
//!
//! Methods on `&self` are for consumers, and those on `&mut self` for the marker.

use std::collections::VecDeque;

use super::{ranked::Ranked, rings::Rings, starter::Starter};
use crate::{
    containers::{
        Priority,
        refs::{ListRefs, RefList},
    },
    guard::Lock,
};

pub(super) enum Store<T> {
    /// Becomes `Rings` after a few pushes.
    Starter(Starter<T>),
    Rings(Rings<T>),
    Ranked(Box<Lock<Ranked<T>>>),
}

impl<T> Store<T> {
    pub(super) fn in_order() -> Self {
        Self::Starter(Starter::new())
    }

    pub(super) fn ranked() -> Self {
        Self::Ranked(Box::new(Lock::from(Ranked::new())))
    }

    /// If it fails, [`grow`](Self::grow) makes room.
    #[inline(always)]
    pub(super) fn push(&self, item: T) -> Result<(), T> {
        match self {
            Self::Rings(rings) => return rings.push(item),
            Self::Starter(starter) => return starter.push(item),
            Self::Ranked(ranked) => push_plain(ranked, item),
        }
        Ok(())
    }

    /// If it fails and [`may_have_more`](Self::may_have_more), [`advance`](Self::advance) finds them.
    #[inline(always)]
    pub(super) fn pop(&self) -> Option<T> {
        match self {
            Self::Rings(rings) => rings.pop(),
            Self::Starter(starter) => starter.pop(),
            Self::Ranked(ranked) => pop_ranked(ranked),
        }
    }

    #[inline]
    pub(super) fn may_have_more(&self) -> bool {
        matches!(self, Self::Rings(rings) if rings.is_chained())
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Rings(rings) => rings.len(),
            Self::Starter(starter) => starter.len(),
            Self::Ranked(ranked) => ranked.with(|ranked| ranked.len()),
        }
    }

    pub(super) fn grow(&mut self) {
        if let Self::Starter(starter) = self {
            *self = Self::Rings(starter.take_as_rings());
        }
        if let Self::Rings(rings) = self {
            rings.grow();
        }
    }

    pub(super) fn advance(&mut self) {
        if let Self::Rings(rings) = self {
            rings.advance();
        }
    }

    /// Takes `count` items from the front of `items`.
    pub(super) fn extend(&mut self, items: &mut VecDeque<T>, count: usize) {
        match self {
            Self::Rings(rings) => rings.extend(items, count),
            Self::Starter(_) => {
                self.grow();
                self.extend(items, count);
            }
            Self::Ranked(ranked) => items
                .drain(..count)
                .for_each(|item| push_plain(ranked, item)),
        }
    }

    /// Pops until `items` has `max` or there are none.
    pub(super) fn drain_into(&mut self, items: &mut Vec<T>, max: usize) {
        match self {
            Self::Rings(rings) => rings.drain_into(items, max),
            Self::Starter(starter) => {
                items.extend((items.len()..max).map_while(|_| starter.items().pop_front()))
            }
            Self::Ranked(ranked) => {
                items.extend((items.len()..max).map_while(|_| ranked.get_mut().pop()))
            }
        }
    }

    /// Empties the store, and returns what was in it.
    pub(super) fn take(&mut self) -> Self {
        let mut empty = match self {
            Self::Ranked(_) => Self::ranked(),
            _ => Self::in_order(),
        };
        *empty.list_refs() = *self.list_refs();
        std::mem::replace(self, empty)
    }

    pub(super) fn for_each(&mut self, mut visit: impl FnMut(&T)) {
        match self {
            Self::Rings(rings) => rings.for_each(|item| visit(item)),
            Self::Starter(starter) => starter.items().iter().for_each(visit),
            Self::Ranked(ranked) => ranked.get_mut().items().for_each(visit),
        }
    }

    /// `change` must leave each item with the references that it had.
    pub(super) fn change_each(&mut self, change: impl Fn(&mut T)) {
        match self {
            Self::Rings(rings) => rings.for_each(change),
            Self::Starter(starter) => starter.items().iter_mut().for_each(change),
            Self::Ranked(ranked) => ranked.get_mut().change_each(change),
        }
    }

    pub(super) fn list_refs(&mut self) -> &mut Option<ListRefs<T>> {
        match self {
            Self::Rings(rings) => &mut rings.list_refs,
            Self::Starter(starter) => &mut starter.list_refs,
            Self::Ranked(ranked) => &mut ranked.get_mut().list_refs,
        }
    }

    pub(super) fn report(&mut self, refs: &mut RefList) {
        match self {
            Self::Rings(rings) => rings.report(refs),
            Self::Starter(starter) => starter.report(refs),
            Self::Ranked(ranked) => ranked.get_mut().report(refs),
        }
    }
}

// These two stay out of line, to keep the rings' path short.

#[inline(never)]
fn push_plain<T>(ranked: &Lock<Ranked<T>>, item: T) {
    ranked.with(|ranked| ranked.push(item, Priority::default(), None));
}

#[inline(never)]
fn pop_ranked<T>(ranked: &Lock<Ranked<T>>) -> Option<T> {
    ranked.with(Ranked::pop)
}
