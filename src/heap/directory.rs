//! All of a heap's objects, by address.

use std::hash::BuildHasher;

use crossbeam_utils::CachePadded;
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::Object;
use crate::guard::Lock;

/// Enough that threads rarely meet, and that growing one table holds up few of them.
const SHARDS: usize = 32;
/// A table with no more room than this isn't worth shrinking.
const SMALL: usize = 64;

/// An object leaves before it is freed, so one that is found under a lock is there to be used.
#[derive(Default)]
pub(super) struct Directory([CachePadded<Lock<HashTable<Object>>>; SHARDS]);

impl Directory {
    /// False if there is no memory for the entry.
    pub(super) fn insert(&self, object: Object) -> bool {
        self.shard(object.address().addr()).with(|table| {
            let has_room = table.try_reserve(1, hash_of).is_ok();
            if has_room {
                table.insert_unique(hash_of(&object), object, hash_of);
            }
            has_room
        })
    }

    pub(super) fn remove(&self, object: Object) {
        self.shard(object.address().addr()).with(|table| {
            let entry = table.find_entry(hash_of(&object), |&other| other == object);
            entry.ok().expect("an object is freed once").remove();
            if table.capacity() > SMALL.max(8 * table.len()) {
                table.shrink_to(2 * table.len(), hash_of);
            }
        });
    }

    /// The object at `address`, if there is one and `test`, which runs under a lock, holds for it.
    pub(super) fn find(&self, address: usize, test: impl FnOnce(Object) -> bool) -> Option<Object> {
        self.shard(address).with(|table| {
            let found = table.find(hash(address), |object| object.address().addr() == address);
            found.copied().filter(|&object| test(object))
        })
    }

    /// Every object for which `test`, which runs under a lock, holds.
    pub(super) fn select(&self, test: impl Fn(Object) -> bool) -> Vec<Object> {
        let mut chosen = Vec::new();
        for shard in &self.0 {
            shard.with(|table| chosen.extend(table.iter().filter(|&&object| test(object))));
        }
        chosen
    }

    /// Neighbours in a page share a shard, so a thread mostly stays with one lock's cache line.
    fn shard(&self, address: usize) -> &Lock<HashTable<Object>> {
        &self.0[hash(address >> 12) as usize % SHARDS]
    }
}

fn hash(address: usize) -> u64 {
    FxBuildHasher.hash_one(address)
}

fn hash_of(object: &Object) -> u64 {
    hash(object.address().addr())
}
