//! A hash table in segments, each behind a guard of its own.
//!
//! A reader is a consumer of one segment, so readers write no cache line in common. Whoever adds or
//! removes an entry has that segment alone. A full segment splits for good into children, which
//! makes a trie on the hash: no step touches more than one segment's entries, however many there are.

use std::sync::{Arc, OnceLock, atomic::AtomicUsize};

use hashbrown::HashTable;

use crate::{
    Trace, Tracer, containers::trace::trace_guarded, guard::GuardCell, primitives::prefetch,
};

const FAN_OUT: usize = if cfg!(loom) { 2 } else { 32 };
/// As many entries as 2,048 buckets take.
const FULL: usize = if cfg!(any(loom, miri)) { 2 } else { 1792 };
/// Each level reads one byte of the hash. A segment's own table reads the bytes below and above.
const LEVELS: std::ops::Range<u32> = 2..7;

/// The child for each value of a byte. The shares are spread over a factor of two, so the children's
/// tables double at different times, and the memory for an entry is the same at every size.
const CHILD: [u8; 256] = {
    /// 2 to the power of 1/32.
    const RATIO: f64 = 1.021_897_148_654_116_6;
    let (mut table, mut byte, mut child, mut end) = ([0; 256], 0, 0, 256.0 * RATIO);
    while byte < table.len() {
        if (256 + byte) as f64 >= end {
            (child, end) = (child + 1, end * RATIO);
        }
        table[byte] = child;
        byte += 1;
    }
    table
};

/// The entries of one segment, each with its hash.
pub(crate) struct Entries<E>(HashTable<(u64, E)>);

/// The segments that one splits into.
pub(crate) type Children<E> = Arc<[Segment<E>; FAN_OUT]>;

/// The root segment is the whole table.
#[repr(align(64))]
pub(crate) struct Segment<E> {
    /// Empty once there are children.
    entries: GuardCell<Entries<E>>,
    /// Set only by the marker of `entries`, so it can't change under a consumer, or be forked half set.
    children: OnceLock<Children<E>>,
    /// A word for the table's user, to be set before the segment is passed to `split`.
    pub(crate) tag: AtomicUsize,
}

impl<E> Default for Segment<E> {
    fn default() -> Self {
        Self {
            entries: GuardCell::new(Entries(HashTable::new())),
            children: OnceLock::new(),
            tag: AtomicUsize::new(0),
        }
    }
}

#[inline]
fn child(hash: u64, level: u32) -> usize {
    usize::from(CHILD[usize::from((hash >> (8 * level)) as u8)]) % FAN_OUT
}

impl<E> Segment<E> {
    /// Runs `read` as a consumer of the segment that `hash` belongs to.
    #[inline(always)]
    pub(crate) fn read<R>(&self, hash: u64, mut read: impl FnMut(&Entries<E>, &Self) -> R) -> R {
        loop {
            let (leaf, _) = self.leaf(hash);
            let read = |entries: &_| leaf.children().is_none().then(|| read(entries, leaf));
            if let Some(result) = leaf.entries.shared(read) {
                return result;
            }
        }
    }

    /// Runs `write` alone in the segment that `hash` belongs to.
    #[inline]
    pub(crate) fn write<R>(
        &self,
        hash: u64,
        mut write: impl FnMut(&mut Entries<E>, &Self) -> R,
    ) -> R {
        loop {
            let (leaf, _) = self.leaf(hash);
            let write = |entries: &mut _| leaf.children().is_none().then(|| write(entries, leaf));
            if let Some(result) = leaf.entries.exclusive(write) {
                return result;
            }
        }
    }

    /// The segment of `hash`, which had no children a moment ago, and its level.
    #[inline]
    pub(crate) fn leaf(&self, hash: u64) -> (&Self, u32) {
        let (mut segment, mut level) = (self, LEVELS.start);
        while let Some(children) = segment.children() {
            (segment, level) = (&children[child(hash, level)], level + 1);
        }
        (segment, level)
    }

    #[inline]
    pub(crate) fn children(&self) -> Option<&[Self; FAN_OUT]> {
        self.children.get().map(|children| &**children)
    }

    pub(crate) fn new_children() -> Children<E> {
        Arc::new(std::array::from_fn(|_| Self::default()))
    }

    /// Whether to [`split`](Self::split) before adding to `entries`, the segment of `hash`. Keys
    /// whose hashes are equal all the way down can only pile up.
    #[inline]
    pub(crate) fn is_crowded(&self, hash: u64, entries: &Entries<E>) -> bool {
        entries.0.len() >= FULL && self.leaf(hash).1 < LEVELS.end
    }

    /// Moves the entries of the segment of `hash`, if it is still crowded, into the new `children`.
    /// Shows `moved` each entry and its new home, and returns the parent.
    pub(crate) fn split(
        &self,
        hash: u64,
        children: &Children<E>,
        mut moved: impl FnMut(&E, &Self),
    ) -> Option<&Self> {
        let (parent, level) = self.leaf(hash);
        parent.entries.exclusive(|entries| {
            // One that has split since is empty.
            if entries.0.len() < FULL || level == LEVELS.end {
                return None;
            }
            let mut sizes = [0; FAN_OUT];
            (entries.0.iter()).for_each(|&(hash, _)| sizes[child(hash, level)] += 1);
            let mut parts = sizes.map(|size| Entries(HashTable::with_capacity(size)));
            for (hash, entry) in std::mem::take(&mut entries.0) {
                moved(&entry, &children[child(hash, level)]);
                parts[child(hash, level)].add(hash, entry);
            }
            for (child, part) in children.iter().zip(parts) {
                child.entries.exclusive(|entries| *entries = part);
            }
            _ = parent.children.set(children.clone());
            Some(parent)
        })
    }

    /// Runs `read` as a consumer of this segment alone. Its children can't change meanwhile.
    pub(crate) fn read_own<R>(&self, read: impl FnOnce(&Entries<E>) -> R) -> R {
        self.entries.shared(read)
    }

    /// Runs `write` alone in this segment. Its children can't change meanwhile.
    pub(crate) fn write_own<R>(&self, write: impl FnOnce(&mut Entries<E>) -> R) -> R {
        self.entries.exclusive(write)
    }

    /// Calls `visit` on segments that between them cover every hash once, even while they split.
    ///
    /// `visit` must enter the segment, and return what [`is_leaf`](Self::is_leaf) said in there.
    pub(crate) fn try_walk<X>(
        &self,
        visit: &mut impl FnMut(&Self) -> Result<bool, X>,
    ) -> Result<(), X> {
        if self.is_leaf() && visit(self)? {
            return Ok(());
        }
        (self.children().into_iter().flatten()).try_for_each(|child| child.try_walk(visit))
    }

    /// [`try_walk`](Self::try_walk) for a `visit` that can't fail.
    pub(crate) fn walk(&self, mut visit: impl FnMut(&Self) -> bool) {
        let Ok(()) = self.try_walk::<std::convert::Infallible>(&mut |segment| Ok(visit(segment)));
    }

    pub(crate) fn is_leaf(&self) -> bool {
        self.children().is_none()
    }

    /// Shows `visit` each entry that is there throughout once, and no hash's entries at two moments.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&E)) {
        self.walk(|segment| {
            segment.read_own(|entries| {
                entries.iter().for_each(&mut visit);
                segment.is_leaf()
            })
        });
    }

    /// The memory that this segment and those below it own.
    pub(crate) fn bytes(&self) -> usize {
        match self.children() {
            Some(children) => {
                size_of_val(children) + children.iter().map(Self::bytes).sum::<usize>()
            }
            None => self.read_own(|entries| entries.0.allocation_size()),
        }
    }

    /// The body of `Trace::trace`, for entries that hold a `T`.
    pub(crate) fn trace<T: Trace>(&self, tracer: &mut Tracer<'_>, visit: fn(&E, &mut Tracer<'_>)) {
        // A split moves pointers, but as the parent's marker, which the parent's watch sees.
        trace_guarded::<T, _>(&self.entries, tracer, |entries, tracer| {
            entries.iter().for_each(|entry| visit(entry, tracer));
        });
        (self.children().into_iter().flatten()).for_each(|child| child.trace::<T>(tracer, visit));
    }
}

impl<E> Entries<E> {
    #[inline(always)]
    pub(crate) fn find(&self, hash: u64, mut is_it: impl FnMut(&E) -> bool) -> Option<&E> {
        // Most entries are in or beside this bucket, so its cache line is fetched during the search.
        let likely = self
            .0
            .get_bucket(hash as usize & (self.0.num_buckets() - 1));
        likely.inspect(|&it| prefetch(it));
        let found = self.0.find(hash, |it| it.0 == hash && is_it(&it.1));
        found.map(|(_, entry)| entry)
    }

    #[inline]
    pub(crate) fn find_mut(
        &mut self,
        hash: u64,
        mut is_it: impl FnMut(&E) -> bool,
    ) -> Option<&mut E> {
        let found = self.0.find_mut(hash, |it| it.0 == hash && is_it(&it.1));
        found.map(|(_, entry)| entry)
    }

    /// The caller has seen that no entry has this one's key.
    #[inline]
    pub(crate) fn add(&mut self, hash: u64, entry: E) {
        self.0.insert_unique(hash, (hash, entry), |it| it.0);
    }

    pub(crate) fn remove(&mut self, hash: u64, mut is_it: impl FnMut(&E) -> bool) -> Option<E> {
        let found = self.0.find_entry(hash, |it| it.0 == hash && is_it(&it.1));
        let ((_, entry), _) = found.ok()?.remove();
        self.shrink();
        Some(entry)
    }

    /// Takes out the entries that `is_unwanted` picks, for the caller to drop outside the guard.
    pub(crate) fn remove_all(&mut self, mut is_unwanted: impl FnMut(&mut E) -> bool) -> Vec<E> {
        let removed = self.0.extract_if(|(_, entry)| is_unwanted(entry));
        let removed = removed.map(|(_, entry)| entry).collect();
        self.shrink();
        removed
    }

    /// Whether the next entry may make the table grow.
    pub(crate) fn is_at_capacity(&self) -> bool {
        self.0.len() == self.0.capacity()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &E> {
        self.0.iter().map(|(_, entry)| entry)
    }

    fn shrink(&mut self) {
        // A small table stays, or a key that comes and goes would allocate each time.
        if self.0.num_buckets() > 8 * self.0.len().max(2) {
            self.0.shrink_to(2 * self.0.len(), |it| it.0);
        }
    }
}
