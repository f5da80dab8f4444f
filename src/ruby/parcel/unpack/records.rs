//! Builds a Hash as a copy of an earlier one with the same keys, so that no key is hashed again.

use rb_sys::VALUE;

use super::tables::{fill, is_simple_key};
use crate::ruby::{
    object::{bare, plain_hash},
    vm::{
        raw::{self, Header},
        version,
    },
};

const MODELS: usize = 16;

/// The last few Hashes that had new keys. It lives on the stack, which pins them.
#[derive(Default)]
pub(super) struct Records {
    /// Each is a Hash, or zero. A hook may have changed it since, so it is checked at each use.
    models: [VALUE; MODELS],
    /// A digest of the addresses of each one's keys.
    digests: [VALUE; MODELS],
    oldest: usize,
}

impl Records {
    /// A new Hash of `values`, which are keys and values in turn.
    ///
    /// # Safety
    ///
    /// The values are pinned. The caller has the GVL and lets Ruby raise.
    #[inline(never)]
    pub(super) unsafe fn build(&mut self, values: &[VALUE]) -> VALUE {
        let pairs = values.as_chunks().0;
        let digest = (pairs.iter()).fold(1, |digest: VALUE, [key, _]| {
            digest.rotate_left(7).wrapping_add(*key)
        });
        let known = self.digests.iter().position(|&it| it == digest);
        // SAFETY: the caller's promise. The models are pinned, and the new Hash is on our stack.
        unsafe {
            if let Some(hash) = known.and_then(|index| copy_with(self.models[index], pairs)) {
                return hash;
            }
            let hash = version::new_hash(pairs.len());
            fill(hash, values);
            // The hash code of any other key may change, or come from a method that expects its call.
            if pairs.iter().all(|&[key, _]| is_simple_key(key)) {
                let index = known.unwrap_or_else(|| {
                    let next = (self.oldest + 1) % MODELS;
                    std::mem::replace(&mut self.oldest, next)
                });
                (self.models[index], self.digests[index]) = (hash, digest);
                std::hint::black_box(self);
            }
            hash
        }
    }
}

/// A copy of `model` with the values of `pairs`, if it is a plain Hash with just their keys.
///
/// # Safety
///
/// As for [`Records::build`], and `model` is a pinned Hash or zero.
#[inline]
unsafe fn copy_with(model: VALUE, pairs: &[[VALUE; 2]]) -> Option<VALUE> {
    // SAFETY: the caller's promise. No Ruby code runs here, and a barrier is no safepoint.
    unsafe {
        if model == 0 || !bare::has_no_ivars(Header::of(model)) || !plain_hash::is_plain(model) {
            return None;
        }
        let old = plain_hash::pairs(model).filter(|old| old.len() == pairs.len())?;
        if !old.zip(pairs).all(|(old, new)| (*old)[0] == new[0]) {
            return None;
        }
        let hash = rb_sys::rb_hash_dup(model);
        for (slot, &[_, value]) in plain_hash::pairs(hash)?.zip(pairs) {
            (*slot)[1] = value;
            if raw::is_heap(value) {
                rb_sys::rb_gc_writebarrier(hash, value);
            }
        }
        Some(hash)
    }
}
