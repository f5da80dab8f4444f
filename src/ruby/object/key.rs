//! Readies an object for being used as a key.

use rb_sys::{VALUE, ruby_value_type::*};

use super::{children, shareable::Judge};
use crate::ruby::{
    gc::pins::{PinSet, Pins},
    vm::{
        globals,
        raw::{self, Header},
        version::ID_IS_A_FIELD,
    },
};

/// An object with a `hash` of its own is looked into only if it is among the first few parts of a key.
const OPENED: usize = 8;

/// Comes before a call of `key.hash`. To find the id of a frozen plain object, Ruby asks whether that is
/// shareable, and so flags it and all its parts. The judge has to see them before that.
///
/// # Safety
///
/// `key` is a live heap object on the caller's stack. The caller has the GVL and lets Ruby raise, and
/// `search` lives outside of that.
pub(crate) unsafe fn before_hash(key: VALUE, search: &mut Option<KeySearch>) {
    // SAFETY: the caller's promise. Each list is asked of the kind that it is for, and pins what it finds.
    unsafe {
        let leads_on = |object: VALUE| {
            let header = raw::is_heap(object).then(|| Header::of(object));
            header.is_some_and(|header| match header.kind() {
                _ if header.is_known_shareable() => false,
                RUBY_T_OBJECT | RUBY_T_ARRAY | RUBY_T_HASH | RUBY_T_STRUCT => true,
                _ => false,
            })
        };
        if !ID_IS_A_FIELD || !leads_on(key) {
            return;
        }
        let KeySearch { ahead, seen, judge } = search.insert(KeySearch {
            ahead: Pins::new(),
            seen: PinSet::new(),
            judge: Judge::new(),
        });
        let hash = globals::get().ids.hash;
        ahead.push(key);
        while let Some(&object) = ahead.last() {
            let is_new = leads_on(object) && seen.find(object).is_none();
            if is_new {
                seen.add(object);
            }
            ahead.truncate(ahead.len() - 1);
            if !is_new {
                continue;
            }
            let header = Header::of(object);
            let is_rubys =
                header.class == 0 || rb_sys::rb_method_basic_definition_p(header.class, hash) != 0;
            match header.kind() {
                RUBY_T_ARRAY if is_rubys => children::elements(object, ahead),
                RUBY_T_HASH if is_rubys => children::pairs(object, ahead),
                RUBY_T_STRUCT if is_rubys => children::fields(object, ahead),
                _ if is_rubys => _ = judge.is_shareable(object),
                // Its own `hash` may ask the objects that it holds. Its collections could be any size.
                kind if seen.len() <= OPENED => {
                    let first = ahead.len();
                    children::ivars(object, ahead);
                    if kind == RUBY_T_STRUCT {
                        children::fields(object, ahead);
                    }
                    for index in first..ahead.len() {
                        if raw::is_heap(ahead[index])
                            && Header::of(ahead[index]).kind() != RUBY_T_OBJECT
                        {
                            ahead.set(index, raw::NIL);
                        }
                    }
                }
                _ => {}
            }
        }
    }
}

/// The lists of [`before_hash`]. It lives on the stack.
pub(crate) struct KeySearch {
    ahead: Pins,
    seen: PinSet,
    judge: Judge,
}
