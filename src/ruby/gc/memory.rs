//! Tells Ruby's GC about the memory that it can't see, or wouldn't collect in time.
//!
//! Counting never calls Ruby, so it may happen on any thread, in a guard or during GC. [`report`] passes
//! the counts on, and is called before whatever makes a container or adds to one.
//!
//! Every ordering here is Relaxed: the counts publish nothing, and a late look only delays a GC.

use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use magnus::Error;
use rb_sys::VALUE;

use crate::ruby::vm::{layout, raw, version::COLLECTS_LOCALLY};

/// The least change that is worth a report.
const STEP: usize = 256 << 10;
/// The least growth that is worth a global GC.
const GLOBAL_STEP: usize = 32 << 20;
/// Ruby starts a global GC after some 65,000 new shareable objects, which bounds those below this size.
const SMALL: usize = 256;

/// By how many bytes Rust's allocations have grown since the last report.
static UNREPORTED: CachePadded<AtomicIsize> = CachePadded::new(AtomicIsize::new(0));
/// Whether there is something to report. It has its own cache line, which every push reads.
static IS_DUE: CachePadded<AtomicBool> = CachePadded::new(AtomicBool::new(false));
/// The growth, since our last global GC, of what only a global GC frees.
static GROWTH: AtomicUsize = AtomicUsize::new(0);
/// The growth at which to consider the next one.
static LIMIT: AtomicUsize = AtomicUsize::new(GLOBAL_STEP);

/// Counts bytes that Rust has allocated, or freed.
#[inline(never)]
pub(super) fn changed_by(bytes: isize) {
    let total = UNREPORTED.fetch_add(bytes, Relaxed).wrapping_add(bytes);
    if total.unsigned_abs() >= STEP {
        IS_DUE.store(true, Relaxed);
    }
}

/// Counts objects that we have just made shareable, which no Ractor's own GC frees from now on. It
/// reaches no safepoint.
///
/// # Safety
///
/// They are live heap objects, and the caller has the GVL.
#[inline]
pub(crate) unsafe fn made_shareable(objects: &[VALUE]) {
    if COLLECTS_LOCALLY {
        // SAFETY: the caller's promise.
        let sizes = objects.iter().map(|&it| unsafe { layout::memory_size(it) });
        let bytes: usize = sizes.filter(|&size| size >= SMALL).sum();
        if bytes > 0 && GROWTH.fetch_add(bytes, Relaxed) + bytes >= LIMIT.load(Relaxed) {
            IS_DUE.store(true, Relaxed);
        }
    }
}

/// Tells Ruby what has been counted, and lets it collect. It is a safepoint, where finalizers may run.
#[inline(always)]
pub(crate) fn report(_: &magnus::Ruby) -> Result<(), Error> {
    match IS_DUE.load(Relaxed) {
        true => report_now(),
        false => Ok(()),
    }
}

#[cold]
#[inline(never)]
fn report_now() -> Result<(), Error> {
    IS_DUE.store(false, Relaxed);
    let change = UNREPORTED.swap(0, Relaxed);
    // SAFETY: `report` has the GVL, and `protect` lets Ruby raise.
    raw::protect(|| unsafe {
        rb_sys::rb_gc_adjust_memory_usage(change as _);
        // A container is shareable too, so its memory waits for a global GC.
        if COLLECTS_LOCALLY && needs_global_gc(change) {
            // Unlike Ruby's own collections, this one would ignore `GC.disable`.
            if !raw::is_truthy(rb_sys::rb_gc_disable()) {
                rb_sys::rb_gc_enable();
                rb_sys::rb_gc();
            }
        } else if change > 0 {
            // Ruby compares its count with its limit only when it allocates.
            rb_sys::ruby_xfree(rb_sys::ruby_xmalloc(1));
        }
    })
}

/// A global GC takes time in proportion to the heap, so it waits for growth in proportion too. Of
/// several who ask at once, one gets a yes.
fn needs_global_gc(change: isize) -> bool {
    let add = |growth: usize| Some(growth.saturating_add_signed(change));
    _ = GROWTH.fetch_update(Relaxed, Relaxed, add);
    if GROWTH.load(Relaxed) < LIMIT.load(Relaxed) {
        return false;
    }
    let limit = GLOBAL_STEP.max(resident_bytes() / 3);
    let reset = |growth| (growth >= limit).then_some(0);
    let is_needed = GROWTH.fetch_update(Relaxed, Relaxed, reset).is_ok();
    LIMIT.store(if is_needed { GLOBAL_STEP } else { limit }, Relaxed);
    is_needed
}

/// The memory of the whole process: now on Linux, and elsewhere at its peak.
fn resident_bytes() -> usize {
    let now = || {
        let figures = std::fs::read_to_string("/proc/self/statm").ok()?;
        let pages: usize = figures.split(' ').nth(1)?.parse().ok()?;
        // SAFETY: it only reads a constant.
        Some(pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize)
    };
    // SAFETY: all zeroes is a valid `rusage`, and the call only writes to it.
    now().unwrap_or_else(|| unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_maxrss as usize * if cfg!(target_os = "macos") { 1 } else { 1024 }
    })
}
