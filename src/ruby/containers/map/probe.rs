//! Finds a key's entry as `Hash` would, without running Ruby code inside a guard.
//!
//! Inside, keys are compared by identity, and plain Strings by their bytes. Any other key with the
//! same hash leaves a [`Doubt`]. The caller then asks `eql?` outside, and looks again.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type::RUBY_T_SYMBOL};
use smallvec::SmallVec;

use super::Entry;
use crate::{
    containers::map::table::{Entries, Segment},
    ruby::{
        gc::{pins::PinSet, roots::Roots},
        object::{key::before_hash, quick_hash},
        parcel::frozen::frozen_key,
        vm::raw::{self, Header},
    },
};

/// Only `eql?` can tell whether the key is there.
pub(super) struct Doubt;

/// A key being looked for. It lives on the stack, which pins all that it names.
pub(super) struct Probe {
    pub(super) hash: u64,
    key: VALUE,
    /// A shareable key that is `eql?` to `key`, or `UNDEF` while none is known.
    twin: VALUE,
    /// Stored keys with this hash that aren't `eql?` to `key`.
    others: Option<PinSet>,
}

impl Probe {
    #[inline(always)]
    pub(super) fn new(key: Value, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            hash: hash(key.as_raw(), seed)?,
            key: key.as_raw(),
            twin: raw::UNDEF,
            others: None,
        })
    }

    #[inline(always)]
    pub(super) fn find<'e, U>(
        &self,
        entries: &'e Entries<Entry<U>>,
    ) -> Result<Option<&'e Entry<U>>, Doubt> {
        let mut doubt = false;
        let found = entries.find(self.hash, |entry| self.matches(entry.key, &mut doubt));
        if found.is_none() && doubt {
            Err(Doubt)
        } else {
            Ok(found)
        }
    }

    #[inline]
    pub(super) fn find_mut<'e, U>(
        &self,
        entries: &'e mut Entries<Entry<U>>,
    ) -> Result<Option<&'e mut Entry<U>>, Doubt> {
        let mut doubt = false;
        let found = entries.find_mut(self.hash, |entry| self.matches(entry.key, &mut doubt));
        if found.is_none() && doubt {
            Err(Doubt)
        } else {
            Ok(found)
        }
    }

    #[inline(always)]
    fn matches(&self, stored: VALUE, doubt: &mut bool) -> bool {
        stored == self.key || self.matches_another_object(stored, doubt)
    }

    #[inline(never)]
    fn matches_another_object(&self, stored: VALUE, doubt: &mut bool) -> bool {
        // SAFETY: one key is on our stack and the other is in the table, and we have the GVL.
        if stored == self.twin || unsafe { is_same_text(self.key, stored) } {
            return true;
        }
        *doubt |= !self.is_other(stored);
        false
    }

    fn is_other(&self, stored: VALUE) -> bool {
        (self.others.as_ref()).is_some_and(|others| others.find(stored).is_some())
    }

    /// Asks `eql?` about the stored keys that are in doubt.
    #[inline(never)]
    pub(super) fn resolve<U>(&mut self, table: &Segment<Entry<U>>) -> Result<(), Error> {
        let mut keys = SmallVec::<[VALUE; 2]>::new();
        table.read(self.hash, |entries, _| {
            entries.find(self.hash, |entry| {
                keys.extend((!self.is_other(entry.key)).then_some(entry.key));
                false
            });
        });
        // SAFETY: the keys were in the table just now. The first goes on our stack and the rest are
        // rooted, and `protect` lets Ruby raise.
        unsafe {
            let later = keys
                .iter()
                .skip(1)
                .copied()
                .filter(|&key| raw::is_heap(key));
            let _roots = Roots::new(later.collect());
            raw::protect(|| {
                for &stored in &keys {
                    let stored = std::hint::black_box(stored);
                    if rb_sys::rb_eql(self.key, stored) != 0 {
                        self.twin = stored;
                        break;
                    }
                    self.others.get_or_insert_with(PinSet::new).add(stored);
                }
            })
        }
    }

    /// The key to put in a new entry, if one is ready.
    #[inline]
    pub(super) fn storable(&self) -> Option<VALUE> {
        if raw::is_heap(self.key) {
            Some(self.twin).filter(|&twin| twin != raw::UNDEF)
        } else {
            Some(self.key)
        }
    }

    /// Makes a key ready for a new entry.
    pub(super) fn make_storable(&mut self, ruby: &Ruby, seed: u64) -> Result<(), Error> {
        if self.storable().is_some() {
            return Ok(());
        }
        // SAFETY: the key is on our stack.
        let key = unsafe { raw::value(self.key) };
        let copy = frozen_key(ruby, key)?.as_raw();
        // SAFETY: both are on our stack, and `protect` lets Ruby raise.
        let is_twin = copy == self.key
            || unsafe { is_same_text(self.key, copy) }
            || hash(copy, seed)? == self.hash
                && raw::protect(|| unsafe { rb_sys::rb_eql(self.key, copy) })? != 0;
        if !is_twin {
            let message = format!(
                "can't use this unshareable {} as a key: the copy that is stored could never be \
                 found again; define hash and eql?, or use Ractor.make_shareable",
                raw::class_name(key)
            );
            return Err(Error::new(ruby.exception_type_error(), message));
        }
        self.twin = copy;
        Ok(())
    }

    /// Looks for `stored` from now on: the caller's own key may be changed while the caller waits.
    pub(super) fn adopt(&mut self, stored: VALUE) {
        (self.key, self.twin) = (stored, stored);
    }
}

/// Ruby's own hash of the key, so that exactly the keys match that do in a `Hash`. For Integers,
/// Symbols and Strings that is C code with a secret of the process, and no method is called.
#[inline(always)]
fn hash(key: VALUE, seed: u64) -> Result<u64, Error> {
    // SAFETY: the key is live and we have the GVL. Only a call of `hash` can raise.
    let hash = unsafe {
        let is_native = |header: Header| header.is_plain_string() || header.kind() == RUBY_T_SYMBOL;
        if let Some(hash) = quick_hash::quick(key) {
            hash
        } else if !raw::is_heap(key) || is_native(Header::of(key)) {
            rb_sys::rb_hash(key)
        } else {
            call_hash(key)?
        }
    } as u64;
    // A user's `hash` may be a small number, and the table needs all 64 bits to vary.
    let product = u128::from(hash ^ seed) * 0x9e37_79b9_7f4a_7c15;
    Ok(product as u64 ^ (product >> 64) as u64)
}

#[inline(never)]
fn call_hash(key: VALUE) -> Result<VALUE, Error> {
    let mut search = None;
    // SAFETY: `hash` passes a live key, with the GVL.
    raw::protect(|| unsafe {
        before_hash(key, &mut search);
        rb_sys::rb_hash(key)
    })
}

/// Whether both are plain Strings that are surely `eql?`. It doesn't call Ruby.
///
/// # Safety
///
/// Both are live, and the caller has the GVL. `stored` is frozen, and `key` is the caller's.
#[inline]
unsafe fn is_same_text(key: VALUE, stored: VALUE) -> bool {
    /// Ruby's first three encodings are binary, UTF-8 and US-ASCII, which agree on ASCII.
    const US_ASCII: VALUE = 2;

    // SAFETY: the caller's promise, by which neither String can change meanwhile.
    let text = |string| unsafe {
        let header = raw::is_heap(string).then(|| Header::of(string))?;
        let encoding = header.encoding().filter(|_| header.is_plain_string())?;
        Some((encoding, raw::string_bytes(string)))
    };
    let Some(((one, key), (other, stored))) = text(key).and_then(|it| Some((it, text(stored)?)))
    else {
        return false;
    };
    key == stored && (one == other || one.max(other) <= US_ASCII && key.is_ascii())
}
