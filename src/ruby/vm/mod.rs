//! Raw calls into Ruby, and how its versions differ.
//!
//! [`raw`] reads objects' headers and turns Ruby's jumps into errors. [`call`] calls methods, [`globals`]
//! has the classes and names that are resolved at load, and [`version`] names each difference between
//! Rubies. [`layout`] knows where they keep what no call reaches, and [`io`] moves a descriptor between IOs.
//! [`running`] knows the caller's fiber, thread and Ractor. It imports nothing else from `ruby`.

pub(super) mod call;
pub(super) mod globals;
pub(super) mod io;
pub(super) mod layout;
pub(super) mod raw;
pub(super) mod running;
pub(super) mod version;
