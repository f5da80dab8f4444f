//! Cycles that pass through both heaps: wrapper → `Cc` graph → Ruby object → wrapper.
//!
//! A [`Held`] object is a root of its Ractor. A *pass* finds those that only wrappers reach, and moves
//! them into *mirrors*: hidden Arrays that hang from those wrappers, where Ruby's GC sees the whole
//! cycle. Using a wrapper first moves them back. So Rust never reads an object that isn't a root.
//! `docs/internals/cross-heap-cycles.md` has the rest. It may import `gc` and `vm`.

mod held;
mod mirror;
mod pass;
mod plan;
mod ractor_state;
mod wrapper;

pub use held::Held;
pub use pass::collect_wrappers;
pub(super) use ractor_state::install;
pub use wrapper::{Wrapper, define_wrapper_class};
