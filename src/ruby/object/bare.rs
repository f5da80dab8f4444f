//! Tells from its header that an object has no instance variables, where Ruby's API takes several calls.
//!
//! It reads bits that Ruby doesn't promise, so it is used only if they prove true at load.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use magnus::{Error, RArray, Ruby, rb_sys::AsRawValue};
use rb_sys::VALUE;

use crate::ruby::vm::{layout::IVAR_FLAGS, raw::Header};

/// The flags of which an object with variables has at least one. Relaxed: it is set at load, and all
/// flags is always a safe answer, since those of the object's type are among them.
static TELLTALE: AtomicU64 = AtomicU64::new(u64::MAX);

pub(super) fn install(ruby: &Ruby) -> Result<(), Error> {
    const SAMPLES: &str = "[0, 30, 100, 200, 500, 5000].flat_map { |size| ['x' * size, [nil] * size] } \
                           .push({}, ::Time.at(0), ::Process::Tms.new, 'x'.dup.freeze)";
    let bare: RArray = ruby.eval(SAMPLES)?;
    let others: RArray = ruby.eval(&format!(
        "{SAMPLES}.map(&:dup).each {{ |sample| sample.instance_variable_set(:@holdfast, 1) }}"
    ))?;
    // SAFETY: each is a live heap object.
    let flags =
        |samples: RArray| (samples.into_iter()).map(|it| unsafe { Header::of(it.as_raw()) }.flags);
    // The rest tell the size of an object's slot, or that it is frozen.
    let telltale = IVAR_FLAGS & !flags(bare).fold(0, |all, flags| all | flags);
    // The lowest are the number of a shape. If a bare object had one, so could some other.
    let lowest = IVAR_FLAGS & 0xffff << IVAR_FLAGS.trailing_zeros();
    if telltale & lowest == lowest && flags(others).all(|flags| flags & telltale != 0) {
        TELLTALE.store(telltale as _, Relaxed);
    }
    Ok(())
}

/// True only if the object has none. A plain object may keep them in its own slot, with no flag.
#[inline(always)]
pub(crate) fn has_no_ivars(header: Header) -> bool {
    header.flags & TELLTALE.load(Relaxed) as VALUE == 0 && header.kind() != rb_sys::RUBY_T_OBJECT
}
