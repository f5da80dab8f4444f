//! Readies an object for being used as a key.

use rb_sys::{VALUE, ruby_value_type::*};

use super::{children, shareable::Judge};
use crate::ruby::{
    gc::pins::{PinSet, Pins},
    vm::{
        raw::{self, Header},
        version::ID_IS_A_FIELD,
    },
};

/// An unshareable plain object is looked into only if it is among the first few parts of a key.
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
        ahead.push(key);
        while let Some(&object) = ahead.last() {
            let is_new = leads_on(object) && seen.find(object).is_none();
            if is_new {
                seen.add(object);
            }
            ahead.truncate(ahead.len() - 1);
            match is_new.then(|| Header::of(object).kind()) {
                Some(RUBY_T_ARRAY) => children::elements(object, ahead),
                Some(RUBY_T_HASH) => children::pairs(object, ahead),
                Some(RUBY_T_STRUCT) => children::fields(object, ahead),
                // Its own `hash` may ask the objects in its variables. Its collections could be any size.
                Some(_) if !judge.is_shareable(object) && seen.len() <= OPENED => {
                    let first = ahead.len();
                    children::ivars(object, ahead);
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
