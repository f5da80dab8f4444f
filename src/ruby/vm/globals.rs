//! Classes and names, resolved at load: doing it lazily takes a lock that can deadlock with the GVL.

use std::sync::OnceLock;

use magnus::{
    Error, ExceptionClass, Module, Ruby,
    rb_sys::{AsRawId, AsRawValue},
    value::Opaque,
};
use rb_sys::{ID, VALUE};

pub(super) struct Globals {
    error: Opaque<ExceptionClass>,
    pub(super) closed_queue_error: Opaque<ExceptionClass>,
    pub(super) timeout_error: Opaque<ExceptionClass>,
    /// From Ruby 4.0. Before it, a Set is a plain object around a Hash.
    pub(super) set: VALUE,
    pub(super) ids: Ids,
}

macro_rules! ids {
    ($($field:ident = $name:literal,)*) => {
        pub(super) struct Ids { $(pub(super) $field: ID,)* }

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
    ruby2_keywords_hash = "ruby2_keywords_hash",
    set_default_proc = "default_proc=",
    size = "size",
    zone = "zone",
}

static GLOBALS: OnceLock<Globals> = OnceLock::new();

/// Prepares this module, and declares the methods that the extension defines next Ractor-safe.
///
/// It defines `Holdfast`, `Holdfast::Error` and `Holdfast::TimeoutError` if the gem hasn't. Call it
/// from the extension's `Init_` function, before anything else here.
pub fn init(ruby: &Ruby) -> Result<(), Error> {
    check_version(ruby)?;
    // SAFETY: it only sets a flag on the loading thread, which has the GVL.
    unsafe { rb_sys::rb_ext_ractor_safe(true) };
    if GLOBALS.get().is_some() {
        return Ok(());
    }
    crate::fork::watch();
    let holdfast = ruby.define_module("Holdfast")?;
    let error = holdfast.define_error("Error", ruby.exception_standard_error())?;
    let timeout = holdfast.define_error("TimeoutError", error)?;
    let closed: ExceptionClass = ruby.class_object().const_get("ClosedQueueError")?;
    let set = match cfg!(ruby_gte_4_0) {
        true => ruby
            .class_object()
            .const_get::<_, magnus::Value>("Set")?
            .as_raw(),
        false => super::raw::NIL,
    };
    for class in [error.as_raw(), closed.as_raw(), timeout.as_raw(), set] {
        // SAFETY: the object is live. This pins it for good, since we keep its address.
        unsafe { rb_sys::rb_gc_register_mark_object(class) };
    }
    super::roots::install()?;
    super::parcel::install(ruby)?;
    super::native::install(ruby)?;
    super::wait::init(ruby);
    super::owner::install(ruby);
    super::pool::install(ruby)?;
    super::cycles::install(ruby)?;
    let ids = Ids::new(ruby);
    _ = GLOBALS.set(Globals {
        error: error.into(),
        closed_queue_error: closed.into(),
        timeout_error: timeout.into(),
        set,
        ids,
    });
    Ok(())
}

/// Object layouts differ between Rubies, and nothing else stops one from loading another's library.
fn check_version(ruby: &Ruby) -> Result<(), Error> {
    let built = (
        rb_sys::RUBY_API_VERSION_MAJOR,
        rb_sys::RUBY_API_VERSION_MINOR,
    );
    // SAFETY: it is a constant of the running Ruby.
    let [major, minor, _] = unsafe { rb_sys::ruby_api_version }.map(|part| part as u32);
    if (major, minor) == built {
        return Ok(());
    }
    let message = format!(
        "this library was compiled for Ruby {}.{}, not {major}.{minor}; build it again",
        built.0, built.1
    );
    Err(Error::new(ruby.exception_load_error(), message))
}

#[inline]
pub(super) fn get() -> &'static Globals {
    GLOBALS
        .get()
        .expect("holdfast::ruby::init has not been called")
}

/// `Holdfast::Error`, for what Ruby has no error of its own for.
pub(super) fn error_class(ruby: &Ruby) -> ExceptionClass {
    ruby.get_inner(get().error)
}
