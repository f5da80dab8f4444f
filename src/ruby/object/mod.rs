//! Reads, judges and keeps ordinary Ruby objects, whatever container they are meant for.
//!
//! [`children`] lists what an object holds, and [`shareable`] says whether Ractors can share it.
//! [`exception`], [`io`] and [`kept_block`] know those kinds. It may import `gc` and `vm`.

pub(super) mod children;
pub(super) mod exception;
pub(super) mod io;
pub(super) mod kept_block;
pub(super) mod plain_hash;
pub(super) mod rooted;
pub(super) mod shareable;

pub(super) use plain_hash::install;
