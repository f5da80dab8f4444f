//! What differs between Ruby versions. Only `owner`, `io` and `layout` have differences of their own.

use magnus::{Error, Ruby};
use rb_sys::VALUE;

/// Whether one Ractor can fork while another is between an insert and its write barrier. The child
/// would have the reference and never the barrier, so there the barrier runs beforehand too. From
/// Ruby 4.0 a fork waits for every Ractor to reach a safepoint, which no barrier is.
pub(crate) const FORK_CUTS_IN: bool = cfg!(not(ruby_gte_4_0));

/// Before 4.0, an object's shareable flag only notes an answer that Ruby can work out again. Having it
/// set costs more than copying a short String.
pub(crate) const GC_READS_SHAREABLE_FLAG: bool = cfg!(ruby_gte_4_0);

/// Whether `Ractor.shareable_proc` exists, which can give a block another `self`.
pub(crate) const HAS_SHAREABLE_PROC: bool = cfg!(ruby_gte_4_0);

/// Whether all who run one shareable Proc have one `$~` between them.
pub(crate) const PROCS_SHARE_LAST_MATCH: bool = cfg!(not(ruby_gte_4_1));

/// Whether Set is written in C. Before that, it is a plain object around a Hash.
pub(crate) const HAS_CORE_SET: bool = cfg!(ruby_gte_4_0);

/// Whether a `T_DATA`, such as a Time or a Date, keeps its instance variables in a hidden object, which
/// only `make_shareable` accepts.
pub(crate) const DATA_HIDES_IVARS: bool = cfg!(ruby_gte_4_0);

/// Whether an object keeps its id beside its instance variables, from when it is first asked for one.
pub(crate) const ID_IS_A_FIELD: bool = cfg!(ruby_gte_4_0);

/// Whether each Ractor collects its own heap, and only a global GC frees shareable objects. Their number
/// starts one, and their size never does.
pub(crate) const COLLECTS_LOCALLY: bool = cfg!(ruby_gte_4_1);

/// Whether threads outside the main Ractor share a few native threads.
pub(crate) const SHARES_NATIVE_THREADS: bool = cfg!(ruby_gte_3_3);

/// Whether only the signal handler itself, or a helper thread that Ruby starts for each call, can end
/// a wait that the main thread makes without the GVL.
pub(crate) const UNBLOCKS_FROM_SIGNAL_HANDLER: bool = cfg!(not(ruby_gte_3_3));

/// An empty Hash with room for `count` entries, where Ruby can be asked for that.
///
/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
#[inline]
pub(crate) unsafe fn new_hash(count: usize) -> VALUE {
    // SAFETY: the caller's promise.
    unsafe {
        match count {
            #[cfg(ruby_gte_3_2)]
            9.. => rb_sys::rb_hash_new_capa(count as _),
            _ => rb_sys::rb_hash_new(),
        }
    }
}

/// Calls `visit` with each of a Set's members and `data`.
///
/// # Safety
///
/// `set` is a live [core Set](HAS_CORE_SET), and the caller has the GVL and lets Ruby raise.
#[cfg_attr(not(ruby_gte_4_0), allow(unused_variables))]
pub(crate) unsafe fn each_in_set(
    set: VALUE,
    visit: unsafe extern "C" fn(VALUE, VALUE) -> std::ffi::c_int,
    data: VALUE,
) {
    #[cfg(ruby_gte_4_0)]
    // SAFETY: the caller's promise.
    unsafe {
        rb_sys::rb_set_foreach(set, Some(visit), data);
    }
}

/// # Safety
///
/// As for [`each_in_set`], and `member` is live.
#[inline]
#[cfg_attr(not(ruby_gte_4_0), allow(unused_variables))]
pub(crate) unsafe fn add_to_set(set: VALUE, member: VALUE) {
    #[cfg(ruby_gte_4_0)]
    // SAFETY: the caller's promise.
    unsafe {
        rb_sys::rb_set_add(set, member);
    }
}

/// An empty [core Set](HAS_CORE_SET) with room for `count` members.
///
/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
#[cfg_attr(not(ruby_gte_4_0), allow(unused_variables))]
pub(crate) unsafe fn new_set(count: usize) -> VALUE {
    #[cfg(ruby_gte_4_0)]
    // SAFETY: the caller's promise.
    return unsafe { rb_sys::rb_set_new_capa(count as _) };
    #[cfg(not(ruby_gte_4_0))]
    unreachable!("this Ruby has no core Set")
}

/// # Safety
///
/// `set` is a live [core Set](HAS_CORE_SET).
#[cfg_attr(not(ruby_gte_4_0), allow(unused_variables))]
pub(crate) unsafe fn set_size(set: VALUE) -> usize {
    #[cfg(ruby_gte_4_0)]
    // SAFETY: the caller's promise.
    return unsafe { rb_sys::rb_set_size(set) } as usize;
    #[cfg(not(ruby_gte_4_0))]
    unreachable!("this Ruby has no core Set")
}

/// Object layouts differ between Rubies, and nothing else stops one from loading another's library.
pub(crate) fn check(ruby: &Ruby) -> Result<(), Error> {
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
