//! Loads the module.

use magnus::{Error, Ruby};

use super::{
    containers, cycles, ffi, gc, object, owner, parcel,
    vm::{
        globals::{GLOBALS, Globals},
        running, version,
    },
    wait,
};

/// Prepares this module, and declares the methods that the extension defines next Ractor-safe.
///
/// Call it from the extension's `Init_` function, before anything else here. It defines `Holdfast` with its
/// `Error`, `TimeoutError` and `CancelledError`, if the gem hasn't.
///
/// ```
/// #[magnus::init(name = "greeter")]
/// fn init(ruby: &magnus::Ruby) -> Result<(), magnus::Error> {
///     holdfast::ruby::init(ruby)?;
///     ruby.define_global_function("greeting", magnus::function!(|| "hello", 0));
///     Ok(())
/// }
///
/// # magnus::Ruby::init(|ruby| { init(ruby)?;
/// assert_eq!(ruby.eval::<String>("greeting")?, "hello");
/// assert!(ruby.eval::<bool>("Holdfast::TimeoutError < StandardError")?);
/// # Ok(()) }).unwrap();
/// ```
pub fn init(ruby: &Ruby) -> Result<(), Error> {
    version::check(ruby)?;
    // SAFETY: it only sets a flag on the loading thread, which has the GVL.
    unsafe { rb_sys::rb_ext_ractor_safe(true) };
    if GLOBALS.get().is_some() {
        return Ok(());
    }
    crate::fork::watch();
    running::install();
    let globals = Globals::resolve(ruby)?;
    gc::install(ruby)?;
    object::install(ruby)?;
    parcel::unpack::undelivered::install(ruby)?;
    wait::install(ruby);
    owner::install(ruby);
    containers::install(ruby)?;
    cycles::install(ruby)?;
    _ = GLOBALS.set(globals);
    ffi::install(ruby)
}
