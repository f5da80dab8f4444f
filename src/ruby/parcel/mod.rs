//! Copies unshareable objects into parcels outside Ruby's heap, and rebuilds them.
//!
//! [`pack`] turns an object into an [`Item`](format::item::Item), and [`unpack`] turns that back into
//! an object. [`frozen`] runs both to make a shareable copy, [`unfrozen`] to make one that may be
//! changed, and [`translate`] adds the form that native
//! threads read. It may import `object`, `gc` and `vm`.
//!
//! The packer and the unpacker each run under one `protect` and call Ruby directly, so Ruby may
//! jump over their methods. All that has a destructor is in their structs, outside of it.

pub(super) mod format;
pub(super) mod frozen;
pub(super) mod pack;
pub(super) mod translate;
pub(super) mod unfrozen;
pub(super) mod unpack;
