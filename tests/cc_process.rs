//! What concerns the whole process: the collector's thread, `fork`, and aborting.

mod cc_support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use std::{mem, thread};

use cc_support::{
    Census, Collector, Hooked, at_every_step, finish, nominate, resurrect, size, wait_until,
};
use holdfast::{Cc, collect_cycles};

/// Stops a thread in one of its allocations, which is how a test keeps it inside a private lock.
struct Stalling;

#[global_allocator]
static ALLOCATOR: Stalling = Stalling;
static STALLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// How many allocations this thread makes before the one that stalls.
    static UNTIL_STALL: Cell<Option<usize>> = const { Cell::new(None) };
}

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Stalling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if UNTIL_STALL.replace(UNTIL_STALL.get().and_then(|it| it.checked_sub(1))) == Some(0) {
            STALLED.store(true, SeqCst);
            while STALLED.load(SeqCst) {
                thread::yield_now();
            }
        }
        // SAFETY: passed on from the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: passed on from the caller.
        unsafe { System.dealloc(start, layout) }
    }
}

/// Calls `fork` while another thread is stalled in `work`, after that many `allocations`. Returns what
/// it did, or None if `work` ended first.
fn beside_a_stall(
    allocations: usize,
    work: impl FnOnce() + Send,
    fork: impl FnOnce() -> i32,
) -> Option<i32> {
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            UNTIL_STALL.set(Some(allocations));
            work();
            UNTIL_STALL.set(None);
        });
        wait_until(|| STALLED.load(SeqCst) || worker.is_finished());
        (STALLED.load(SeqCst).then(fork)).inspect(|_| STALLED.store(false, SeqCst))
    })
}

fn wait_for(child: libc::pid_t) -> i32 {
    let mut status = 0;
    // SAFETY: `status` is a valid place to write.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    status
}

/// Runs `body` in a forked child, and returns its wait status: zero if it returned.
fn in_child(body: impl FnOnce()) -> i32 {
    // SAFETY: the child goes straight to `after_fork`.
    after_fork(unsafe { libc::fork() }, body)
}

/// As `in_child`, but the fork is made by a leftover's destructor, which a step of the collector runs.
fn in_child_of_a_leftover(body: impl FnOnce()) -> i32 {
    static CHILD: AtomicI32 = AtomicI32::new(-1);
    // SAFETY: the child finishes the step and goes to `after_fork`.
    let fork = || CHILD.store(unsafe { libc::fork() }, SeqCst);
    holdfast::set_cascade_limit(0);
    drop(Hooked::new(&Census::default(), |_| (), fork));
    holdfast::set_cascade_limit(usize::MAX);
    holdfast::collect_step(1);
    after_fork(CHILD.swap(-1, SeqCst), body)
}

fn after_fork(child: libc::pid_t, body: impl FnOnce()) -> i32 {
    assert!(child >= 0);
    if child == 0 {
        // SAFETY: the child runs only `body` and exits, or is ended by the alarm if it hangs.
        unsafe {
            libc::alarm(60);
            libc::_exit(catch_unwind(AssertUnwindSafe(body)).is_err().into());
        }
    }
    wait_for(child)
}

#[cfg(target_os = "linux")]
fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

fn collector_works() {
    let (census, filler) = (Census::default(), Census::default());
    drop(census.ring(3));
    collect_cycles();
    assert_eq!(census.alive(), 0);
    // And so does its thread.
    drop(census.ring(3));
    wait_until(|| {
        (0..200).for_each(|_| drop(filler.ring(1)));
        census.alive() == 0
    });
}

#[cfg(target_os = "linux")]
#[test]
fn the_thread_runs_only_from_first_need_until_shutdown() {
    let _collector = Collector::eager();
    let status = in_child(|| {
        let census = Census::default();
        let untracked: Vec<_> = (0..50_000).map(|it| Cc::new(Cc::new(it))).collect();
        untracked.iter().for_each(nominate);
        let _no_candidates = census.chain(50_000, census.node());
        collect_cycles();
        assert_eq!(threads(), 1);

        for _ in 0..2 {
            (0..200).for_each(|_| drop(census.ring(1)));
            assert_eq!(threads(), 2);
            holdfast::shutdown();
            wait_until(|| threads() == 1);
        }
        holdfast::set_collector_mode(holdfast::CollectorMode::Cooperative);
        (0..50_000).for_each(|_| drop(census.ring(1)));
        assert_eq!(threads(), 1);
    });
    assert_eq!(status, 0);
}

#[test]
fn a_child_carries_on_a_collection_from_any_step() {
    let _collector = Collector::manual();
    at_every_step(|advance| {
        let census = Census::default();
        let weak = Cc::downgrade(&census.ring(3));
        drop(Hooked::ring(2, |_| Hooked::new(&census, |_| (), || ())));
        advance();
        let strong = weak.upgrade();
        let check = || {
            collect_cycles();
            assert_eq!(census.alive(), if strong.is_some() { 3 } else { 0 });
        };
        assert_eq!(in_child(check), 0);
        check();
    });
}

/// From its 127th resurrection, an object's weak pointers are looked up in a table, under a lock.
#[test]
fn a_fork_clears_no_weak_pointer_to_an_object_that_was_often_resurrected() {
    let _collector = Collector::manual();
    let census = Census::default();
    let mut object = Hooked::new(&census, |_| (), || ());
    for _ in 0..200 {
        let _weak = Cc::downgrade(&object);
        object = resurrect(&census, object);
    }
    let (weak, is_done) = (Cc::downgrade(&object), AtomicBool::new(false));
    let statuses: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                weak.strong_count();
            }
        });
        let check = || assert!(weak.upgrade().is_some());
        let statuses = (0..40).map(|_| in_child(check)).collect();
        is_done.store(true, SeqCst);
        statuses
    });
    assert_eq!(statuses, [0; 40]);
}

/// The other thread has thawed the object, and is about to tell the collector. In the child it never does.
#[test]
fn a_fork_while_the_upgrade_lock_is_held_frees_nothing_that_was_rescued() {
    let _collector = Collector::manual();
    for by_a_leftover in [false, true] {
        let mut statuses = Vec::new();
        at_every_step(|advance| {
            let census = Census::default();
            let weak = Cc::downgrade(&census.ring(3));
            advance();
            let check = || {
                let _strong = weak.upgrade().unwrap();
                finish();
                assert_eq!(census.alive(), 3);
            };
            let rescued = std::sync::OnceLock::new();
            let rescue = || _ = rescued.set(weak.upgrade());
            statuses.extend(beside_a_stall(0, rescue, || match by_a_leftover {
                false => in_child(check),
                true => in_child_of_a_leftover(check),
            }));
        });
        assert!(statuses.len() > 1, "no upgrade took the lock");
        assert!(statuses.iter().all(|status| *status == 0), "{statuses:?}");
    }
}

#[test]
fn a_fork_while_leftovers_are_stored_or_the_thread_is_started_leaves_no_lock_taken() {
    let works: [fn(Cc<cc_support::Node>); 2] = [drop, |node| {
        let _held = node.edges.lock();
        collect_cycles();
    }];
    for work in works {
        let statuses: Vec<_> = (0..)
            .map_while(|allocations| {
                let _collector = Collector::default();
                let node = Census::default().node();
                holdfast::set_cascade_limit(0);
                let check = || {
                    drop(Census::default().node());
                    holdfast::set_cascade_limit(usize::MAX);
                    collector_works();
                };
                beside_a_stall(allocations, || work(node), || in_child(check))
            })
            .collect();
        assert!(statuses.len() > 1, "it never stalled under the lock");
        assert!(statuses.iter().all(|status| *status == 0), "{statuses:?}");
    }
}

#[test]
fn a_child_forked_amid_collections_can_collect_and_finds_no_lock_taken() {
    let _collector = Collector::eager();
    let (census, stop) = (Census::default(), AtomicBool::new(false));
    let kept = census.ring(2000);
    let statuses = thread::scope(|scope| {
        for collects in [false, true] {
            let (census, stop, kept) = (&census, &stop, &kept);
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    let weak = Cc::downgrade(&census.ring(3));
                    nominate(kept);
                    drop(weak.upgrade());
                    if collects {
                        collect_cycles();
                    }
                }
            });
        }
        let child = || {
            (0..2000).fold(kept.clone(), |node, _| node.next());
            collector_works();
        };
        let statuses: Vec<_> = (0..size(40, 200)).map(|_| in_child(child)).collect();
        stop.store(true, SeqCst);
        statuses
    });
    assert!(statuses.iter().all(|status| *status == 0), "{statuses:?}");
}

#[test]
fn a_fork_does_not_wait_for_ever_on_a_finalizer() {
    let _collector = Collector::default();
    let (census, flags) = (Census::default(), Arc::<[AtomicBool; 2]>::default());
    let haven = Arc::new(holdfast::sync::Mutex::new(None));
    drop(Hooked::ring(1, |_| {
        let (flags, haven) = (Arc::clone(&flags), Arc::clone(&haven));
        let block = move |me: &Hooked| {
            *haven.lock() = Some(me.next());
            flags[0].store(true, SeqCst);
            wait_until(|| flags[1].load(SeqCst));
        };
        Hooked::new(&census, block, || ())
    }));
    let collecting = thread::spawn(collect_cycles);
    wait_until(|| flags[0].load(SeqCst));
    let status = in_child(|| {
        // The collection that it gave up is no reason to start a thread, which would find nothing to do.
        let growth = census.chain(1000, census.node());
        #[cfg(target_os = "linux")]
        assert_eq!(threads(), 1);
        drop(growth);

        // The resurrected object still names slot 0 of the collection that the child gave up. That slot
        // is now the holder's, and one pointer counted there by mistake would be its whole count.
        let holder = Hooked::new(&census, |_| (), || ());
        holder.edges.lock().extend(haven.lock().take());
        nominate(&holder);
        collect_cycles();
        assert_eq!(census.alive(), 2);
        collector_works();
    });
    flags[1].store(true, SeqCst);
    collecting.join().unwrap();
    haven.lock().take();
    collect_cycles();
    assert_eq!((status, census.alive()), (0, 0));
}

#[test]
fn a_finalizer_may_fork() {
    static CHILD: AtomicI32 = AtomicI32::new(-1);
    let _collector = Collector::default();
    let status = in_child(|| {
        let census = Census::default();
        // SAFETY: both processes carry on with this test, and the inner one exits as the outer does.
        let fork = |_: &Hooked| CHILD.store(unsafe { libc::fork() }, SeqCst);
        drop(Hooked::ring(1, |_| Hooked::new(&census, fork, || ())));
        collect_cycles();
        assert_eq!(census.alive(), 0);
        collector_works();
        assert!(CHILD.load(SeqCst) == 0 || wait_for(CHILD.load(SeqCst)) == 0);
    });
    assert_eq!(status, 0);
}

/// Reaching the limits by cloning would take most of an hour, so this writes them into the header.
#[test]
fn overflowing_a_count_aborts() {
    let _collector = Collector::manual();
    let overflows: [fn(&Cc<u64>); 3] = [
        |pointer| mem::forget(pointer.clone()),
        |pointer| mem::forget(Cc::downgrade(pointer).upgrade()),
        |pointer| mem::forget(Cc::downgrade(pointer)),
    ];
    for (index, overflow) in overflows.into_iter().enumerate() {
        let status = in_child(|| {
            let pointer = Cc::new(0);
            // SAFETY: the two counts are atomics, 16 and 8 bytes before the value. No core is dumped.
            unsafe {
                libc::setrlimit(
                    libc::RLIMIT_CORE,
                    &libc::rlimit {
                        rlim_cur: 0,
                        rlim_max: 0,
                    },
                );
                let (strong, weak) = (Cc::as_ptr(&pointer).sub(2), Cc::as_ptr(&pointer).sub(1));
                match index {
                    2 => (*weak.cast::<AtomicU32>()).store(i32::MAX as u32 - 9, SeqCst),
                    _ => (*strong.cast::<AtomicU64>()).store((1 << 63) - (9 << 24), SeqCst),
                }
            }
            (0..20).for_each(|_| overflow(&pointer));
        });
        assert!(libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGABRT);
    }
}
