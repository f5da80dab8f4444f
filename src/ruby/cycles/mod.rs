//! Cycles that pass through both heaps: wrapper → `Cc` graph → Ruby object → wrapper.
//!
//! A [`Held`] object is a root of its Ractor. A *pass* finds those that only wrappers reach, and moves
//! them into *mirrors*: hidden Arrays that hang from those wrappers, where Ruby's GC sees the whole
//! cycle. Using a wrapper first moves them back. So Rust never reads an object that isn't a root.
//! `docs/cross-heap-cycles.md` has the rest.

mod held;
mod home;
mod mirror;
mod pass;
mod plan;
mod wrapper;

pub use held::Held;
pub(super) use home::install;
pub use pass::collect_wrappers;
pub use wrapper::{Wrapper, define_wrapper_class};
