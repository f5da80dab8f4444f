//! Tells the usual Hash at a glance, where Ruby's API takes three method calls.
//!
//! It reads two things that Ruby doesn't promise, so it is used only if they prove true at load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use magnus::{Error, RArray, Ruby, rb_sys::AsRawValue};
use rb_sys::{RBasic, VALUE, ruby_fl_type::RUBY_FL_USER3};

use crate::ruby::vm::raw::{self, Header};

/// Relaxed: it is set at load, and false is always a safe answer.
static IS_LAYOUT_KNOWN: AtomicBool = AtomicBool::new(false);

pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    let samples: RArray = ruby.eval(
        "[{}, { a: 1 }, ::Hash.new(0), ::Hash.new {}, {}.compare_by_identity, \
          { a: 1 }.compare_by_identity, { a: 1 }.compare_by_identity.dup.clear]",
    )?;
    // SAFETY: each is a live Hash.
    let verdicts = (samples.into_iter()).map(|hash| unsafe { looks_plain(hash.as_raw()) });
    let expected = [true, true, false, false, false, false, false];
    IS_LAYOUT_KNOWN.store(verdicts.eq(expected), Relaxed);
    Ok(())
}

/// True only if `hash` has no default, no default proc, and doesn't compare by identity.
///
/// # Safety
///
/// It is a live Hash.
#[inline]
pub(crate) unsafe fn is_plain(hash: VALUE) -> bool {
    // SAFETY: the caller's promise.
    IS_LAYOUT_KNOWN.load(Relaxed) && unsafe { looks_plain(hash) }
}

/// From Ruby 3.3 the default or its proc follows the header. The flag marks the larger of Ruby's two
/// kinds of table, which is the only one that can compare by identity.
#[inline]
unsafe fn looks_plain(hash: VALUE) -> bool {
    // SAFETY: the caller's promise, and every object's slot has a word after its header.
    unsafe {
        let default = *(hash as *const RBasic).add(1).cast::<VALUE>();
        default == raw::NIL && Header::of(hash).flags & RUBY_FL_USER3 as VALUE == 0
    }
}
