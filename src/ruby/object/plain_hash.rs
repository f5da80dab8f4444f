//! Tells the usual Hash at a glance and finds its pairs, where Ruby's API takes a call for each.
//!
//! It reads things that Ruby doesn't promise, so it is used only if they prove true at load. Every
//! function needs the GVL and a live Hash, and reaches no safepoint.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use magnus::{Error, RArray, Ruby, rb_sys::AsRawValue};
use rb_sys::{RBasic, VALUE, ruby_fl_type::RUBY_FL_USER3, st_table};

use crate::ruby::vm::{
    layout::HASH_EMBEDS_TABLE,
    raw::{self, Header},
};

/// The address of the functions with which a large table compares by `eql?`, or zero if the layout is unknown.
/// Relaxed: it is set at load, and zero is always a safe answer.
static USUAL_TYPE: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    let samples: RArray = ruby.eval(
        "[(1..20).to_h { |n| [n, n + 1] }, { 1 => 2, 2 => 3 }, {}, ::Hash.new(0), ::Hash.new {}, \
          {}.compare_by_identity, { a: 1 }.compare_by_identity, { a: 1 }.compare_by_identity.dup.clear]",
    )?;
    let gapped: RArray = ruby
        .eval("[3, 20].map { |size| (1..size).to_h { |n| [n, n] }.tap { |it| it.delete(2) } }")?;
    let hashes = || samples.into_iter().map(|hash| hash.as_raw());
    let large = samples.entry::<magnus::Value>(0)?.as_raw();
    // SAFETY: each is a live Hash, and nothing is read through a pointer until the table is known to be there.
    // `rb_hash_tbl` allocates nothing for a Hash that is large already.
    unsafe {
        if !HASH_EMBEDS_TABLE
            || large_table(large) != Some(rb_sys::rb_hash_tbl(large, c"".as_ptr(), 0))
        {
            return Ok(());
        }
        let usual_type = large_table(large).map_or(0, |table| (*table).type_.addr());
        let verdicts = hashes().map(|hash| looks_plain(hash, usual_type));
        let has_pairs = |(hash, count): (VALUE, usize)| {
            let expected = (1..=count).map(|n| [raw::fixnum(n), raw::fixnum(n + 1)]);
            find_pairs(hash).is_some_and(|pairs| pairs.map(|pair| *pair).eq(expected))
        };
        if verdicts.eq([true, true, true, false, false, false, false, false])
            && hashes().zip([20, 2, 0]).all(has_pairs)
            && gapped
                .into_iter()
                .all(|hash| find_pairs(hash.as_raw()).is_none())
        {
            USUAL_TYPE.store(usual_type, Relaxed);
        }
    }
    Ok(())
}

/// True only if `hash` has no default, no default proc, and doesn't compare by identity.
#[inline]
pub(crate) unsafe fn is_plain(hash: VALUE) -> bool {
    let usual_type = USUAL_TYPE.load(Relaxed);
    // SAFETY: the caller's promise, and the layout is known.
    usual_type != 0 && unsafe { looks_plain(hash, usual_type) }
}

/// Where each key and its value are, in order, until the next safepoint. It may give none, as it does for a table
/// in which a deletion has left a gap.
#[inline]
pub(crate) unsafe fn pairs(hash: VALUE) -> Option<impl ExactSizeIterator<Item = *mut [VALUE; 2]>> {
    // SAFETY: the caller's promise, and the layout is known.
    (USUAL_TYPE.load(Relaxed) != 0).then(|| unsafe { find_pairs(hash) })?
}

/// The default or its proc follows the header, and the table follows that.
#[inline]
fn after_header(hash: VALUE) -> *mut VALUE {
    (hash as *mut RBasic).wrapping_add(1).cast()
}

/// The flag marks the larger of Ruby's two kinds of table, which is the only one that can compare by identity.
#[inline]
unsafe fn large_table(hash: VALUE) -> Option<*mut st_table> {
    // SAFETY: the caller's promise.
    let is_large = unsafe { Header::of(hash) }.flags & RUBY_FL_USER3 as VALUE != 0;
    is_large.then(|| after_header(hash).wrapping_add(1).cast())
}

#[inline]
unsafe fn looks_plain(hash: VALUE, usual_type: usize) -> bool {
    // SAFETY: the caller's promise, and the table is in the slot.
    unsafe {
        *after_header(hash) == raw::NIL
            && large_table(hash).is_none_or(|table| (*table).type_.addr() == usual_type)
    }
}

#[inline]
unsafe fn find_pairs(hash: VALUE) -> Option<impl ExactSizeIterator<Item = *mut [VALUE; 2]>> {
    // SAFETY: the caller's promise. A table has at least as many entries as the Hash has pairs.
    unsafe {
        let (first, words, count) = match large_table(hash) {
            // Each entry is a hash code, a key and a value.
            Some(table) if (*table).num_entries == (*table).entries_bound => {
                let first = (*table).entries.cast::<VALUE>().wrapping_add(1);
                (first, 3, (*table).num_entries as usize)
            }
            Some(_) => return None,
            // A word of hints comes first, and a deleted key is `UNDEF`.
            None => {
                let (first, count) = (
                    after_header(hash).add(2),
                    rb_sys::rb_hash_size_num(hash) as usize,
                );
                if (0..count).any(|index| *first.add(2 * index) == raw::UNDEF) {
                    return None;
                }
                (first, 2, count)
            }
        };
        Some((0..count).map(move |index| first.wrapping_add(words * index).cast()))
    }
}
