//! Copies the table of a core Set of immediates as bytes, where Ruby's API would hash each member again.
//!
//! Such a table holds no address, and an immediate's hash code is the same in every Ractor. Ruby doesn't
//! promise its layout, so this is used only if that proves true at load. Every function needs the GVL.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use magnus::Error;
use rb_sys::VALUE;

use crate::ruby::vm::{
    layout::{self, SET_TABLE_WORDS},
    raw, version,
};

/// The address of the functions with which a Set compares by `eql?`, or zero if the layout is unknown.
/// Relaxed: it is set at load, and zero is always a safe answer.
static USUAL_TYPE: AtomicUsize = AtomicUsize::new(0);

/// A table with room for fewer has no bins, and is quick to fill.
const LEAST_ROOM: usize = 32;

/// A hash code and a member.
type Entry = [VALUE; 2];

/// What a table holds. Its bins are indexes into its entries.
#[derive(Clone, Copy)]
pub(crate) struct Image<'bytes> {
    /// How many entries it has room for, which decides the number and the width of its bins.
    pub(crate) room: usize,
    pub(crate) entries: &'bytes [u8],
    pub(crate) bins: &'bytes [u8],
}

/// Ruby's `struct set_table`, which is good until the next safepoint.
struct Table(*mut usize);

impl Table {
    /// `set` is a live core Set.
    unsafe fn of(set: VALUE) -> Self {
        // SAFETY: the caller's promise. It can't raise for the object's own type.
        Self(unsafe { rb_sys::rb_check_typeddata(set, layout::data_type(set)) }.cast())
    }

    /// Its type, how many members it has, how many entries are used, and the address of those.
    unsafe fn words(&self) -> [usize; 4] {
        // SAFETY: they are in the struct.
        SET_TABLE_WORDS.map(|index| unsafe { *self.0.add(index) })
    }

    /// Its room for entries, and the bytes of the bins that follow that room.
    unsafe fn sizes(&self) -> (usize, usize) {
        // SAFETY: the struct starts with three logarithms.
        let [entries, bins, width] = unsafe { *self.0.cast::<[u8; 3]>() }.map(u32::from);
        (
            1_usize.wrapping_shl(entries),
            1_usize.wrapping_shl(bins + width),
        )
    }

    unsafe fn entries(&self) -> *mut Entry {
        // SAFETY: as for `words`.
        std::ptr::with_exposed_provenance_mut(unsafe { self.words() }[3])
    }
}

pub(super) fn install() -> Result<(), Error> {
    if !version::HAS_CORE_SET {
        return Ok(());
    }
    // SAFETY: `protect` lets Ruby raise, and the samples are on our stack. Nothing is read through the table's
    // pointer until the counts beside it and the size of what it points to have proved right.
    raw::protect(|| unsafe {
        // The small one has the least room, so the difference in memory shows that even it has bins.
        let [small, large] = [20, 300].map(|count| {
            let set = version::new_set(count);
            (0..count).for_each(|member| version::add_to_set(set, raw::fixnum(member)));
            set
        });
        let (table, other) = (Table::of(small), Table::of(large));
        let [usual_type, count, used, _] = table.words();
        let more_bytes = (512 - LEAST_ROOM) * size_of::<Entry>() + 2048 - 64;
        if [count, used] != [20; 2]
            || [table.sizes(), other.sizes()] != [(LEAST_ROOM, 64), (512, 2048)]
            || layout::memory_size(large) != layout::memory_size(small) + more_bytes
        {
            return;
        }
        let has_members =
            (0..20).all(|index| (*table.entries().add(index))[1] == raw::fixnum(index));
        let bins = &*table.entries().add(LEAST_ROOM).cast::<[u8; 64]>();
        if has_members && bins.iter().filter(|&&bin| bin != 0).count() == 20 {
            USUAL_TYPE.store(usual_type, Relaxed);
        }
        std::hint::black_box([small, large]);
    })
}

/// The table of `set` until the next safepoint, if that is well filled with immediates, has no gap, and doesn't
/// compare by identity.
///
/// # Safety
///
/// It is a live core Set.
pub(crate) unsafe fn image<'now>(set: VALUE) -> Option<Image<'now>> {
    let usual_type = Some(USUAL_TYPE.load(Relaxed)).filter(|&it| it != 0)?;
    // SAFETY: the caller's promise, and the layout is known. Ruby sets every bin, and each entry that it has used.
    unsafe {
        let table = Table::of(set);
        let ([kind, count, used, _], (room, bins)) = (table.words(), table.sizes());
        if kind != usual_type || count != used || !(LEAST_ROOM..=4 * count).contains(&room) {
            return None;
        }
        let entries = std::slice::from_raw_parts(table.entries(), count);
        (entries.iter().all(|&[_, member]| !raw::is_heap(member))).then(|| Image {
            room,
            entries: std::slice::from_raw_parts(entries.as_ptr().cast(), size_of_val(entries)),
            bins: std::slice::from_raw_parts(table.entries().add(room).cast(), bins),
        })
    }
}

/// A new Set with that table.
///
/// # Safety
///
/// `image` is a copy of one from [`image`]. The caller lets Ruby raise.
pub(crate) unsafe fn new_set(image: Image<'_>) -> VALUE {
    let Image {
        room,
        entries,
        bins,
    } = image;
    let count = entries.len() / size_of::<Entry>();
    // SAFETY: the caller's promise. The Set is new and empty, its sizes are checked, and immediates need no barrier.
    unsafe {
        // Ruby takes the next greater power of two.
        let set = version::new_set(room - 1);
        let table = Table::of(set);
        assert!(table.sizes() == (room, bins.len()) && count <= room);
        (table.entries().cast::<u8>()).copy_from_nonoverlapping(entries.as_ptr(), entries.len());
        (table.entries().add(room).cast::<u8>())
            .copy_from_nonoverlapping(bins.as_ptr(), bins.len());
        SET_TABLE_WORDS[1..3]
            .iter()
            .for_each(|&index| *table.0.add(index) = count);
        set
    }
}
