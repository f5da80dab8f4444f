//! Moves held objects into mirrors, and back.
//!
//! A mirror is a hidden Array of pairs: a slot's id and its object, or `true` and another mirror. Being
//! an Array, it has Ruby's own write barriers and follows compaction. A nil ends it.

use std::sync::Arc;

use magnus::{Error, Ruby};
use rb_sys::{VALUE, rb_ary_entry, rb_ary_new_capa, rb_ary_push, rb_ary_store, rb_obj_hide};

use super::{
    plan::{Entry, Plan},
    ractor_state::{RactorState, Wrapped},
};
use crate::ruby::{
    gc::local_roots::LocalRoots,
    vm::raw::{self, KeepAlive},
};

/// Hangs the planned mirrors from `wrappers`, and only then lets their objects stop being roots.
///
/// No Ruby code runs meanwhile, so no other thread of this Ractor can use a wrapper.
pub(super) fn fill(
    _: &Ruby,
    roots: &LocalRoots,
    plan: &Plan,
    wrappers: &[Arc<Wrapped>],
) -> Result<(), Error> {
    // SAFETY: we have the GVL, and `protect` lets Ruby raise. Each Array is in `all`, which is on the
    // stack, and each object goes to the stack straight from being a root.
    let all = KeepAlive(raw::protect(|| unsafe {
        let array = |capacity: usize| rb_obj_hide(rb_ary_new_capa(capacity as _));
        let all = array(plan.groups.len());
        for entries in &plan.groups {
            rb_ary_push(all, array(2 * entries.len()));
        }
        for (group, entries) in plan.groups.iter().enumerate() {
            for entry in entries {
                let pair = match *entry {
                    Entry::Group(other) => [raw::TRUE, rb_ary_entry(all, other as _)],
                    Entry::Slot(id) => match roots.get(id) {
                        Some(object) => [raw::fixnum(id as usize), object],
                        None => continue,
                    },
                };
                rb_sys::rb_ary_cat(rb_ary_entry(all, group as _), pair.as_ptr(), 2);
            }
        }
        all
    })?);

    for (group, &start) in plan.starts.iter().enumerate() {
        // SAFETY: `all` is live. A wrapper has no write barrier, and if it is dead it marks nothing.
        let mirror = unsafe { rb_ary_entry(all.0, group as _) };
        wrappers[start].mirrors.with(|mirrors| mirrors.push(mirror));
    }
    for entry in plan.groups.iter().flatten() {
        if let Entry::Slot(id) = *entry {
            roots.set(id, None);
        }
    }
    Ok(())
}

/// Makes roots again of all that `mirrors` and the recalled ones lead to. It reaches no safepoint.
///
/// # Safety
///
/// The caller has the GVL of `state`'s Ractor, and the mirrors were marked until its last safepoint.
pub(super) unsafe fn empty(state: &RactorState, roots: &LocalRoots, mirrors: &[VALUE]) {
    let mut pending = state.with(|state| std::mem::take(&mut state.recalled));
    pending.extend(mirrors);
    while let Some(mirror) = pending.pop() {
        for index in (0..).step_by(2) {
            // SAFETY: the mirror is live. Storing nil inside an Array of ours allocates nothing.
            let [key, object] = unsafe {
                if rb_ary_entry(mirror, index) == raw::NIL {
                    break;
                }
                [index, index + 1].map(|index| {
                    let entry = rb_ary_entry(mirror, index);
                    rb_ary_store(mirror, index, raw::NIL);
                    entry
                })
            };
            if key == raw::TRUE {
                pending.push(object);
            } else {
                roots.set(raw::from_fixnum(key) as u64, Some(object));
            }
        }
    }
}
