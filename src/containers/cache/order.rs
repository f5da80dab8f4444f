//! Which entry a cache gives up next: S3-FIFO (Yang and others, 2023), unless one has expired.
//!
//! A new entry is on *probation*. If it has been used when its turn comes, it joins the *regulars*,
//! who each get another round for every use, up to three. If not, it goes, and its hash is
//! remembered for a while: should the key come back, it is a regular at once. So a hit only raises
//! a small count in its entry, and moves nothing that other readers would have to share.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::Duration,
};

use rustc_hash::FxHashSet;

use super::{
    chain::{Chain, Links},
    clock,
    expiry::{Expiries, NEVER, Ttl},
};

const MAX_USES: u8 = 3;
/// How many entries are looked at before the lock is offered to others.
const BUDGET: usize = 256;

/// The part of the order that sits in an entry, where readers reach it.
#[derive(Default)]
pub(crate) struct Usage {
    /// None unless the entry is in the order.
    place: Option<std::num::NonZeroU32>,
    /// Relaxed, and readers may lose each other's steps: it is only a hint.
    uses: AtomicU8,
    expiry: u64,
}

impl Usage {
    #[inline]
    pub(crate) fn is_fresh(&self) -> bool {
        self.expiry == NEVER || clock::is_before(self.expiry)
    }

    /// A hot entry's count stays at the top, so its readers write nothing.
    #[inline]
    pub(crate) fn note_use(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    /// Whether the entry has no place in the order.
    pub(crate) fn is_out(&self) -> bool {
        self.place.is_none()
    }

    fn index(&self) -> Option<u32> {
        self.place.map(|place| place.get() - 1)
    }
}

/// What a value that is being stored asks of the order.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    pub(crate) ttl: Ttl,
    /// What the whole entry counts as, toward the bound on bytes.
    pub(crate) bytes: usize,
}

/// An entry whose turn has come.
pub(crate) struct Victim {
    pub(crate) hash: u64,
    index: u32,
    stage: EvictionStage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum EvictionStage {
    Probation,
    Regular,
    /// It goes, used or not.
    Last,
}

impl Victim {
    pub(crate) fn is(&self, usage: &Usage) -> bool {
        usage.index() == Some(self.index)
    }

    /// Whether the entry must go. If so, it is out of the order once the caller has said that too.
    pub(crate) fn must_go(&self, usage: &mut Usage) -> bool {
        let uses = usage.uses.get_mut();
        match self.stage {
            EvictionStage::Probation if *uses > 0 => *uses = 0,
            EvictionStage::Regular if *uses > 0 => *uses -= 1,
            _ => *usage = Usage::default(),
        }
        usage.place.is_none()
    }
}

struct Member {
    hash: u64,
    expiry: u64,
    bytes: u32,
    is_regular: bool,
}

/// Has one member for each entry with a value. Both change together, under the cache's lock.
pub(crate) struct Order {
    max: usize,
    max_bytes: usize,
    /// The sum of the members'.
    held_bytes: usize,
    members: Vec<Member>,
    /// The links of `probation`, `regulars` and `vacant`.
    turns: Links,
    probation: Chain,
    regulars: Chain,
    vacant: Chain,
    expiries: Expiries,
    /// The member that room is being made for, if it is one already. It isn't evicted for its own sake.
    growing: Option<u32>,
    /// The hashes that last failed probation, oldest first, and those of them that haven't returned.
    ghosts: (VecDeque<u64>, FxHashSet<u64>),
    /// How many entries have been spared since the last eviction.
    spared: usize,
    pub(super) evictions: u64,
}

impl Order {
    pub(super) fn new(max: usize, max_bytes: usize, ttl: Option<Duration>) -> Self {
        Self {
            max: max.min(u32::MAX as usize),
            max_bytes,
            held_bytes: 0,
            members: Vec::new(),
            turns: Links::default(),
            probation: Chain::EMPTY,
            regulars: Chain::EMPTY,
            vacant: Chain::EMPTY,
            expiries: Expiries::new(ttl),
            growing: None,
            ghosts: Default::default(),
            spared: 0,
            evictions: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.probation.len + self.regulars.len
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Whether there would be room for such an entry in the empty cache.
    pub(crate) fn can_hold(&self, terms: Terms) -> bool {
        terms.bytes <= self.max_bytes.min(u32::MAX as usize)
    }

    /// Records that the entry is getting a value, which the cache [can hold](Self::can_hold). Returns
    /// false if it needs room, and there is none.
    #[must_use]
    pub(crate) fn admit(&mut self, hash: u64, usage: &mut Usage, terms: Terms) -> bool {
        let present = usage.index();
        let replaced = present.map_or(0, |index| self.members[index as usize].bytes);
        let held_bytes = self.held_bytes - replaced as usize + terms.bytes;
        if held_bytes > self.max_bytes || present.is_none() && self.len() >= self.max {
            self.growing = present;
            return false;
        }
        self.held_bytes = held_bytes;
        let index = present.unwrap_or_else(|| self.enrol(hash));
        let member = &mut self.members[index as usize];
        member.bytes = terms.bytes as u32;
        if present.is_none() || terms.ttl != Ttl::Kept {
            self.expiries.stop(index, member.expiry);
            member.expiry = self.expiries.start(index, terms.ttl);
        }
        if present.is_some() {
            usage.note_use();
        }
        usage.place = std::num::NonZeroU32::new(index + 1);
        usage.expiry = member.expiry;
        true
    }

    /// Records that the entry has lost its value, if it had one.
    pub(crate) fn dismiss(&mut self, usage: &mut Usage) {
        if let Some(index) = std::mem::take(usage).index() {
            self.vacate(index);
        }
    }

    /// Offers victims to `evict` until it says that one went. Returns false if none has yet.
    pub(crate) fn make_room(&mut self, mut evict: impl FnMut(&Victim) -> bool) -> bool {
        self.expire(1, &mut evict) == 1 || (0..BUDGET).any(|_| self.take_turn(&mut evict))
    }

    /// Has `evict` remove up to `limit` expired entries, and returns how many.
    pub(crate) fn expire(&mut self, limit: usize, mut evict: impl FnMut(&Victim) -> bool) -> usize {
        for expired in 0..limit {
            let moment_of = |index: u32| self.members[index as usize].expiry;
            let Some(index) = self.expiries.due(moment_of) else {
                return expired;
            };
            evict(&self.victim(index, EvictionStage::Last));
            self.vacate(index);
        }
        limit
    }

    /// Removes a batch of expired entries, and returns the length once there are no more.
    pub(crate) fn fresh_len(&mut self, evict: impl FnMut(&Victim) -> bool) -> Option<usize> {
        (self.expire(BUDGET, evict) < BUDGET).then(|| self.len())
    }

    /// Gives the memory back, if there are no members.
    pub(crate) fn reset_if_empty(&mut self) {
        if self.len() == 0 {
            let evictions = self.evictions;
            *self = Self::new(self.max, self.max_bytes, self.expiries.ttl());
            self.evictions = evictions;
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let ghosts = (self.ghosts.0.capacity() + self.ghosts.1.capacity()) * size_of::<u64>();
        let members = self.members.capacity() * size_of::<Member>();
        members + self.turns.bytes() + self.expiries.bytes() + ghosts
    }

    fn take_turn(&mut self, evict: &mut impl FnMut(&Victim) -> bool) -> bool {
        // Probation gets a tenth of the room.
        let (stage, chain) = match self.probation.len >= self.len().div_ceil(10) {
            true => (EvictionStage::Probation, &self.probation),
            false => (EvictionStage::Regular, &self.regulars),
        };
        let Some(index) = chain.oldest() else {
            return true;
        };
        // Only readers who go on using every entry can get this far, and they mustn't starve a writer.
        let is_overdue = self.spared > (usize::from(MAX_USES) + 1) * self.len();
        let victim = self.victim(
            index,
            if is_overdue {
                EvictionStage::Last
            } else {
                stage
            },
        );
        if self.growing == Some(index) || !evict(&victim) {
            self.spared += 1;
            self.leave_chain(index);
            self.join_chain(index, true);
            return false;
        }
        self.vacate(index);
        self.spared = 0;
        self.evictions += 1;
        if stage == EvictionStage::Probation {
            // As many are remembered as the cache held.
            let len = self.len();
            let (by_age, absent) = &mut self.ghosts;
            for _ in 0..by_age.len().saturating_sub(len).min(2) {
                by_age.pop_front().map(|oldest| absent.remove(&oldest));
            }
            by_age.push_back(victim.hash);
            absent.insert(victim.hash);
        }
        true
    }

    fn victim(&self, index: u32, stage: EvictionStage) -> Victim {
        let hash = self.members[index as usize].hash;
        Victim { hash, index, stage }
    }

    fn enrol(&mut self, hash: u64) -> u32 {
        let member = Member {
            hash,
            expiry: NEVER,
            bytes: 0,
            is_regular: false,
        };
        let index = if let Some(index) = self.vacant.oldest() {
            self.turns.remove(&mut self.vacant, index);
            self.members[index as usize] = member;
            index
        } else {
            self.members.push(member);
            (self.members.len() - 1) as u32
        };
        let has_returned = self.ghosts.1.remove(&hash);
        self.join_chain(index, has_returned);
        index
    }

    fn vacate(&mut self, index: u32) {
        self.leave_chain(index);
        self.turns.push(&mut self.vacant, index);
        let member = &self.members[index as usize];
        self.held_bytes -= member.bytes as usize;
        self.expiries.stop(index, member.expiry);
    }

    fn join_chain(&mut self, index: u32, is_regular: bool) {
        self.members[index as usize].is_regular = is_regular;
        match is_regular {
            true => self.turns.push(&mut self.regulars, index),
            false => self.turns.push(&mut self.probation, index),
        }
    }

    fn leave_chain(&mut self, index: u32) {
        match self.members[index as usize].is_regular {
            true => self.turns.remove(&mut self.regulars, index),
            false => self.turns.remove(&mut self.probation, index),
        }
    }
}
