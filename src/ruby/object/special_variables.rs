//! Gives one call of a shareable Proc a `$~` and a `$_` of its own.
//!
//! Before Ruby 4.1 they are kept in the Proc's environment, and a match reuses the MatchData that is
//! there. So two Ractors that run one Proc read each other's `$1`, and can free its memory twice.

use magnus::{
    Error, ExceptionClass, Module, RClass, Ruby, block::Proc, rb_sys::AsRawValue, value::ReprValue,
};
use rb_sys::{RBasic, VALUE, ruby_fl_type};

use super::shareable::marked_by;
use crate::ruby::{
    gc::pins::Pins,
    vm::{
        raw,
        version::{HAS_SHAREABLE_PROC, PROCS_SHARE_LAST_MATCH},
    },
};

/// The start of `rb_proc_t` in Ruby's vm_core.h, from 3.1 to 4.0.
#[repr(C)]
struct Block {
    receiver: VALUE,
    environment: *mut VALUE,
    code: VALUE,
    kind: std::ffi::c_int,
}

const WRITTEN_IN_RUBY: std::ffi::c_int = 0;

// Ruby's `VM_ENV_DATA_INDEX_*` and `VM_ENV_FLAG_LOCAL`.
const SCOPE: isize = -2;
const OUTER: isize = -1;
const OBJECT: isize = 1;
const IS_OUTERMOST: VALUE = 2;

/// Returns the Proc to call in place of a shareable `block` that other Ractors may be running.
///
/// Before Ruby 4.1, all callers of one Proc share its `$~` and `$_`. The Proc that is returned has its
/// own, and one thread may call it any number of times.
///
/// ```
/// use magnus::block::Proc;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let code = "Ractor.make_shareable(nil.instance_eval { proc { |text| text[/(b+)/] && $1 } })";
/// let block = holdfast::ruby::block_to_call(ruby, ruby.eval::<Proc>(code)?)?;
/// assert_eq!(block.call::<_, String>(("abba",))?, "bb");
/// # Ok(()) }).unwrap();
/// ```
pub fn block_to_call(ruby: &Ruby, block: Proc) -> Result<Proc, Error> {
    // SAFETY: the Proc is live, and these Rubies have that layout.
    if !PROCS_SHARE_LAST_MATCH || unsafe { (*parts(block)).kind } != WRITTEN_IN_RUBY {
        return Ok(block);
    }
    if !raw::is_known_shareable(block.as_value()) {
        return Ok(block);
    }
    if HAS_SHAREABLE_PROC {
        // It copies the environment each time, and leaves those variables out.
        let ractor: RClass = ruby.class_object().const_get("Ractor")?;
        // SAFETY: as above, and the Proc keeps its receiver alive.
        let copy = match unsafe { raw::value((*parts(block)).receiver) } {
            receiver if receiver.is_nil() => ractor.funcall_with_block("shareable_proc", (), block),
            receiver => {
                let keywords = magnus::kwargs!(ruby, "self" => receiver);
                ractor.funcall_with_block("shareable_proc", (keywords,), block)
            }
        };
        // Ruby judges the block's code again, and refuses once `eval` has assigned to a local that it reads.
        let isolation: ExceptionClass = ractor.const_get("IsolationError")?;
        return copy.or_else(|error| error.is_kind_of(isolation).then_some(block).ok_or(error));
    }
    let copy: Proc = block.funcall("dup", ())?;
    let mut pins = Pins::new();
    // SAFETY: as above. A subclass's `dup` may give any Proc, so it must be another with this
    // environment. Without the flag, `make_shareable` gives it a new environment that nobody has run.
    raw::protect(|| unsafe {
        let is_copy = copy.as_raw() != block.as_raw()
            && (*parts(copy)).environment == (*parts(block)).environment;
        if is_copy {
            // Before 3.3, Ruby copies the variables to memory that a compaction meanwhile wouldn't update.
            for environment in chain((*parts(block)).environment) {
                marked_by(*environment.offset(OBJECT), &mut pins, true);
            }
            (*(copy.as_raw() as *mut RBasic)).flags &= !(ruby_fl_type::RUBY_FL_SHAREABLE as VALUE);
            rb_sys::rb_ractor_make_shareable(copy.as_raw());
            forget_special_variables((*parts(copy)).environment);
        }
    })?;
    Ok(copy)
}

/// # Safety
///
/// This is a Ruby before 4.1, none of which embeds a Proc's data.
unsafe fn parts(block: Proc) -> *const Block {
    // SAFETY: a Proc is live typed data.
    unsafe { (*raw::data_pointer(block.as_raw())).cast() }
}

/// Ruby 3 copies an environment with the very record that holds the variables of the method in which the
/// block was written. That record stands in the place of the method's scope, and points to it.
///
/// # Safety
///
/// This is Ruby 3, `environment` is a live Proc's, and no other Proc or frame has any part of it.
unsafe fn forget_special_variables(innermost: *mut VALUE) {
    /// Ruby's `imemo_svar`.
    const RECORD: VALUE = 2;

    // SAFETY: the caller's promise. A scope is false or an internal object, and nothing here can collect.
    unsafe {
        for environment in chain(innermost) {
            let held = *environment.offset(SCOPE) as *const [VALUE; 2];
            if let Some(&[flags, scope]) = held.as_ref()
                && flags >> rb_sys::ruby_fl_ushift::RUBY_FL_USHIFT as u32 & 0xf == RECORD
            {
                *environment.offset(SCOPE) = scope;
                if raw::is_heap(scope) {
                    rb_sys::rb_gc_writebarrier(*environment.offset(OBJECT), scope);
                }
            }
        }
    }
}

/// An environment, and then each one round it.
///
/// # Safety
///
/// It is a Proc's, which stays alive while the iterator is used.
unsafe fn chain(innermost: *mut VALUE) -> impl Iterator<Item = *mut VALUE> {
    // SAFETY: the caller's promise.
    std::iter::successors(Some(innermost), |&inner| unsafe {
        (*inner & IS_OUTERMOST == 0).then(|| (*inner.offset(OUTER) & !3) as *mut VALUE)
    })
}
