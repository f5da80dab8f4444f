//! Locks that are released on another native thread, because Ruby was called under them and moved the caller.
//!
//! Only the first thread may change its count of locks, and with that left high it would never collect.
//! So such a *stray* is noted here, for that thread to take off later. The finalizers that it has
//! postponed can't wait until then, so whoever releases the last of its exclusive locks takes them over.

use std::mem;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use super::no_assist::{EXCLUSIVE, Held};
use crate::cc::object::Unreferenced;
use crate::{fork, guard::Lock};

struct Strays {
    /// The address of each one's `Held`, and its amount. If its thread ends and the next has that address,
    /// this takes too much off, which is why counts saturate.
    amounts: Vec<(usize, u64)>,
    /// The threads that have ever postponed a finalizer.
    listed: Vec<Listed>,
}

/// A thread's `Held`, which is valid in that fork generation: a thread that ends takes itself off the list.
struct Listed(*const Held, u64);

// SAFETY: `Held` is `Sync`.
unsafe impl Send for Listed {}

static ALL: Lock<Strays> = Lock::new(Strays {
    amounts: Vec::new(),
    listed: Vec::new(),
});
/// Whether there are amounts. Written under that lock. Relaxed, since it only says when to take it.
static ANY: AtomicBool = AtomicBool::new(false);

/// Notes a stray, and returns the postponed objects that were waiting for it alone.
#[cold]
pub(super) fn add(held: *const Held, amount: u64) -> Vec<Unreferenced> {
    ALL.with(|all| {
        all.amounts.push((held.addr(), amount));
        ANY.store(true, Relaxed);
        // Pairs with the fence in `postponed::finalize`: we see that thread's own release, or it sees ours.
        fence(SeqCst);
        let is_it = |it: &&Listed| (it.0, it.1) == (held, fork::generation());
        let Some(listed) = all.listed.iter().find(is_it) else {
            return Vec::new();
        };
        // SAFETY: its thread can't end without this lock.
        let held = unsafe { &*listed.0 };
        let own = all.amounts.iter().filter(|it| it.0 == listed.0.addr());
        let released = own.map(|it| it.1).sum();
        // Locked first: the thread counted each lock before it postponed an object for it.
        let mut postponed = held.postponed();
        match amount >= EXCLUSIVE && held.depth().saturating_sub(released) < EXCLUSIVE {
            true => mem::take(&mut *postponed),
            false => Vec::new(),
        }
    })
}

/// Takes this thread's strays off its count.
pub(super) fn deduct(held: &Held) {
    if ANY.load(Relaxed) {
        ALL.with(|all| {
            let is_own = |it: &mut (usize, u64)| it.0 == std::ptr::from_ref(held).addr();
            held.take_off(all.amounts.extract_if(.., is_own).map(|it| it.1).sum());
            ANY.store(!all.amounts.is_empty(), Relaxed);
        });
    }
}

/// Lets other threads find `held`, which is this thread's, for as long as this thread runs.
#[inline(never)]
pub(super) fn list(held: &Held) {
    /// The address and the generation that this thread is listed with.
    struct Listing(std::cell::Cell<Option<(*const Held, u64)>>);

    impl Drop for Listing {
        fn drop(&mut self) {
            if let Some((held, _)) = self.0.get() {
                ALL.with(|all| all.listed.retain(|it| it.0 != held));
            }
        }
    }

    thread_local!(static LISTING: Listing = const { Listing(std::cell::Cell::new(None)) });

    let now = (std::ptr::from_ref(held), fork::generation());
    // A thread that is ending runs no Ruby.
    _ = LISTING.try_with(|listing| {
        if listing.0.replace(Some(now)) != Some(now) {
            ALL.with(|all| all.listed.push(Listed(now.0, now.1)));
        }
    });
}
