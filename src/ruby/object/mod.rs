//! Reads, judges and keeps ordinary Ruby objects, whatever container they are meant for.
//!
//! [`children`] lists what an object holds, and [`shareable`] says whether Ractors can share it.
//! [`exception`], [`time`] and [`kept_block`] know those kinds, and [`snapshot`] copies an object
//! whose state is in C. It may import `gc` and `vm`.

pub(super) mod bare;
pub(super) mod children;
pub(super) mod exception;
pub(super) mod kept_block;
pub(super) mod kept_message;
pub(super) mod key;
pub(super) mod plain_hash;
pub(super) mod quick_hash;
pub(super) mod rooted;
pub(super) mod set_table;
pub(super) mod shareable;
pub(super) mod snapshot;
pub(super) mod special_variables;
pub(super) mod time;
pub(super) mod time_zone;

pub(super) fn install(ruby: &magnus::Ruby) -> Result<(), magnus::Error> {
    kept_message::install(ruby)?;
    quick_hash::install(ruby);
    bare::install(ruby)?;
    plain_hash::install(ruby)?;
    set_table::install()?;
    time::install(ruby)
}
