//! Classes and names, resolved at load: doing it lazily takes a lock that can deadlock with the GVL.

use std::sync::OnceLock;

use magnus::{
    Error, ExceptionClass, Module, Ruby, Value,
    rb_sys::{AsRawId, AsRawValue},
    value::{Opaque, ReprValue},
};
use rb_sys::{ID, VALUE};

use super::version::HAS_CORE_SET;

pub(crate) struct Globals {
    error: Opaque<ExceptionClass>,
    pub(crate) cancelled_error: Opaque<ExceptionClass>,
    pub(crate) closed_queue_error: Opaque<ExceptionClass>,
    pub(crate) timeout_error: Opaque<ExceptionClass>,
    /// Nil unless Ruby [has a core Set](HAS_CORE_SET).
    pub(crate) set: VALUE,
    pub(crate) ids: Ids,
}

macro_rules! ids {
    ($($field:ident = $name:literal,)*) => {
        pub(crate) struct Ids { $(pub(crate) $field: ID,)* }

        impl Ids {
            fn new(ruby: &Ruby) -> Self {
                Self { $($field: ruby.intern($name).as_raw(),)* }
            }
        }
    };
}

ids! {
    backtrace = "backtrace",
    bind = "bind",
    bt = "bt",
    bt_locations = "bt_locations",
    clear = "clear",
    compare_by_identity = "compare_by_identity",
    compares_by_identity = "compare_by_identity?",
    default = "default",
    default_proc = "default_proc",
    dump = "_dump",
    handle_interrupt = "handle_interrupt",
    freeze = "freeze",
    hash = "hash",
    initialize = "initialize",
    instance_method = "instance_method",
    load = "_load",
    marshal_dump = "marshal_dump",
    marshal_load = "marshal_load",
    mesg = "mesg",
    never = "never",
    receiver = "receiver",
    rehash = "rehash",
    reset = "reset",
    set_default_proc = "default_proc=",
    size = "size",
}

/// Set last of all at load, so it also says whether the module is loaded.
pub(crate) static GLOBALS: OnceLock<Globals> = OnceLock::new();

#[inline]
pub(crate) fn get() -> &'static Globals {
    GLOBALS
        .get()
        .expect("holdfast::ruby::init has not been called")
}

/// `Holdfast::Error`, for what Ruby has no error of its own for.
pub(crate) fn error_class(ruby: &Ruby) -> ExceptionClass {
    ruby.get_inner(get().error)
}

impl Globals {
    /// Defines `Holdfast` and its errors, unless the gem has.
    pub(crate) fn resolve(ruby: &Ruby) -> Result<Self, Error> {
        let holdfast = ruby.define_module("Holdfast")?;
        let error = holdfast.define_error("Error", ruby.exception_standard_error())?;
        let timeout = holdfast.define_error("TimeoutError", error)?;
        let cancelled = holdfast.define_error("CancelledError", error)?;
        let closed: ExceptionClass = ruby.class_object().const_get("ClosedQueueError")?;
        let set: Value = match HAS_CORE_SET {
            true => ruby.class_object().const_get("Set")?,
            false => ruby.qnil().as_value(),
        };
        // This pins them for good, since we keep their addresses.
        for class in [error, cancelled, closed, timeout].map(ReprValue::as_value) {
            ruby.gc_register_mark_object(class);
        }
        ruby.gc_register_mark_object(set);
        Ok(Self {
            error: error.into(),
            cancelled_error: cancelled.into(),
            closed_queue_error: closed.into(),
            timeout_error: timeout.into(),
            set: set.as_raw(),
            ids: Ids::new(ruby),
        })
    }
}
