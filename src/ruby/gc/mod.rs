//! Marking, pinning and rooting: all that keeps a Ruby object alive and in place.
//!
//! A [`Container`](container::Container) reports its references to a [`Marker`](mark::Marker).
//! [`Pins`](pins::Pins) keep objects during one call. Beyond a call, [`Roots`](roots::Roots) keep
//! shareable ones and a [`LocalRoot`](local_roots::LocalRoot) keeps any other while its Ractor
//! lives. A [`LastingRoot`](lasting_root::LastingRoot) keeps a fiber beyond that.
//! [`memory`] tells Ruby when there is reason to collect. It may import `vm`.

pub(super) mod allocator;
mod anchor;
pub(super) mod container;
pub(super) mod hidden;
pub(super) mod lasting_root;
pub(super) mod local_roots;
pub(super) mod mark;
pub(super) mod memory;
pub(super) mod native_ref;
pub(super) mod pins;
pub(super) mod ractor_local;
pub(super) mod roots;

/// Called once, at load, in the main Ractor.
pub(super) fn install(ruby: &magnus::Ruby) -> Result<(), magnus::Error> {
    anchor::install()?;
    lasting_root::install();
    local_roots::install(ruby)
}
