//! When a cache's entries expire, and which is the first to.

use std::{collections::BTreeSet, time::Duration};

use super::{
    chain::{Chain, Links},
    clock,
};

pub(super) const NEVER: u64 = u64::MAX;

/// How long a value that is being stored will last.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Ttl {
    /// As long as the cache's do.
    #[default]
    Usual,
    Own(Duration),
    /// As long as the value that it replaces would have.
    Kept,
}

/// Lists the indexes of the entries that expire. The caller keeps each one's moment.
pub(super) struct Expiries {
    ttl: Option<Duration>,
    links: Links,
    /// Those with the usual ttl, which expire in the order of storing.
    usual: Chain,
    /// Those with their own, by moment.
    own: BTreeSet<(u64, u32)>,
}

impl Expiries {
    pub(super) fn new(ttl: Option<Duration>) -> Self {
        Self {
            ttl,
            links: Links::default(),
            usual: Chain::EMPTY,
            own: BTreeSet::new(),
        }
    }

    pub(super) fn ttl(&self) -> Option<Duration> {
        self.ttl
    }

    /// Lists an index that isn't listed, and returns its moment.
    #[inline]
    pub(super) fn start(&mut self, index: u32, ttl: Ttl) -> u64 {
        let own = match ttl {
            Ttl::Own(own) => Some(own),
            Ttl::Usual | Ttl::Kept => None,
        };
        let moment = own.or(self.ttl).map_or(NEVER, |ttl| {
            clock::now().saturating_add(ttl.as_nanos().try_into().unwrap_or(NEVER))
        });
        match own {
            _ if moment == NEVER => {}
            Some(_) => _ = self.own.insert((moment, index)),
            None => self.links.push(&mut self.usual, index),
        }
        moment
    }

    /// Undoes the [`start`](Self::start) that returned `moment`.
    #[inline]
    pub(super) fn stop(&mut self, index: u32, moment: u64) {
        if moment != NEVER && !self.own.remove(&(moment, index)) {
            self.links.remove(&mut self.usual, index);
        }
    }

    /// An index whose moment has come.
    #[inline]
    pub(super) fn due(&self, moment_of: impl Fn(u32) -> u64) -> Option<u32> {
        let usual = self.usual.oldest().map(|index| (moment_of(index), index));
        let (moment, index) = usual.into_iter().chain(self.own.first().copied()).min()?;
        (!clock::is_before(moment)).then_some(index)
    }

    /// A B-tree's nodes are about half full.
    pub(super) fn bytes(&self) -> usize {
        self.links.bytes() + 2 * self.own.len() * size_of::<(u64, u32)>()
    }
}
