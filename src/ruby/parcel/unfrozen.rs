//! The deep, unfrozen copy that `edit` yields, and that a cache which copies keeps as a parcel.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{
    format::item::Item,
    pack::{Packer, Purpose, Transfer},
};
use crate::ruby::{
    gc::memory,
    vm::raw::{self, Header},
};

/// A deep copy of `value` that may be changed, even where `value` is frozen.
///
/// The keys of a Hash and the members of a Set stay frozen. So does what nothing could change, such as a
/// Symbol, a number or a Range. Classes, containers and shareable objects that have no copy stay the same
/// objects. It raises `TypeError` for any other object that can't be copied.
///
/// ```
/// use magnus::{RArray, RString};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let copy = holdfast::ruby::unfrozen_copy(ruby, ruby.eval("Ractor.make_shareable(['a'])")?)?;
/// RArray::from_value(copy).unwrap().entry::<RString>(0)?.cat("b");
/// assert_eq!(magnus::value::ReprValue::inspect(copy), r#"["ab"]"#);
/// # Ok(()) }).unwrap();
/// ```
pub fn unfrozen_copy(ruby: &Ruby, value: Value) -> Result<Value, Error> {
    // SAFETY: the packer pins the references.
    with_unfrozen_item(ruby, value, |item, _| unsafe { read(ruby, item) })
}

/// As [`Item::rebuild`], but the `parcel` of an error stays packed, since only a queue delivers it.
///
/// # Safety
///
/// As for `rebuild`.
#[inline(always)]
pub(crate) unsafe fn read(ruby: &Ruby, item: &Item) -> Result<Value, Error> {
    // SAFETY: the caller's promise.
    unsafe {
        match item.as_shared() {
            Some(value) => Ok(raw::value(value)),
            None => item.rebuild(ruby),
        }
    }
}

/// Shows `work` an item that rebuilds as [`unfrozen_copy`], and its references, which are pinned meanwhile.
#[inline(never)]
pub(crate) fn with_unfrozen_item<T>(
    ruby: &Ruby,
    value: Value,
    work: impl FnOnce(&Item, &[VALUE]) -> Result<T, Error>,
) -> Result<T, Error> {
    memory::report(ruby)?;
    let mut packer = Packer::new(Transfer::Copy);
    packer.purpose = Purpose::Unfreeze;
    let item = packer.pack(ruby, value)?;
    work(&item, packer.references())
}

/// About how much of Ruby's heap a copy of `value` takes.
#[inline]
pub(crate) fn bytes_as_objects(ruby: &Ruby, value: Value) -> Result<usize, Error> {
    /// An object's header, and the slack of its slot.
    const OBJECT: usize = 64;

    let object = value.as_raw();
    if !raw::is_heap(object) {
        return Ok(0);
    }
    // SAFETY: it is a live heap object, and then a String.
    if let Some(text) = unsafe {
        Header::of(object)
            .is_plain_string()
            .then(|| raw::string_bytes(object))
    } {
        return Ok(OBJECT + text.len());
    }
    with_unfrozen_item(ruby, value, |item, _| Ok(OBJECT + 2 * item.bytes()))
}
