//! Drives `block_on` and `without_gvl`.

use std::{
    future::poll_fn,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::SeqCst},
    },
    task::Poll,
    time::Duration,
};

use holdfast::ruby::{Timeout, block_on, without_gvl};
use magnus::{Error, Object, RModule, Ruby, function};

/// How many futures and pieces of work have begun and not yet been dropped.
static ALIVE: AtomicUsize = AtomicUsize::new(0);
/// Ends the work.
static FINISH: AtomicBool = AtomicBool::new(false);

/// What futures and work have borrowed from their callers' stacks, and not yet given back.
static BORROWS: Mutex<Vec<AtomicPtr<u64>>> = Mutex::new(Vec::new());

/// An entry in `BORROWS`, like that of a pinned future in a runtime's list of waiters.
struct Borrow<'stack>(&'stack u64);

impl<'stack> Borrow<'stack> {
    fn new(number: &'stack u64) -> Self {
        let address = std::ptr::from_ref(number).cast_mut();
        BORROWS.lock().unwrap().push(address.into());
        Self(number)
    }

    fn read_all() -> Vec<u64> {
        // SAFETY: a `Borrow` is never forgotten, and takes its entry out before its number goes.
        let read = |it: &AtomicPtr<u64>| unsafe { it.load(SeqCst).read_volatile() };
        BORROWS.lock().unwrap().iter().map(read).collect()
    }
}

impl Drop for Borrow<'_> {
    fn drop(&mut self) {
        (BORROWS.lock().unwrap()).retain(|it| !std::ptr::eq(it.load(SeqCst), self.0));
    }
}

struct Alive;

impl Alive {
    fn new() -> Self {
        ALIVE.fetch_add(1, SeqCst);
        Self
    }
}

impl Drop for Alive {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, SeqCst);
    }
}

/// Awaits a future that is pending `times` times. Each time it wakes itself, or a new thread does.
fn await_wake_ups(
    ruby: &Ruby,
    times: u64,
    by_thread: bool,
    timeout: Timeout,
) -> Result<u64, Error> {
    let (alive, mut polls) = (Alive::new(), 0);
    let future = poll_fn(move |context| {
        let (_kept, waker) = (&alive, context.waker().clone());
        polls += 1;
        match by_thread {
            _ if polls > times => return Poll::Ready(times),
            true => _ = std::thread::spawn(|| waker.wake()),
            false => waker.wake(),
        }
        Poll::Pending
    });
    block_on(ruby, timeout, future)
}

fn await_nothing(ruby: &Ruby, timeout: Timeout) -> Result<(), Error> {
    block_on(ruby, timeout, async {
        let _alive = Alive::new();
        std::future::pending().await
    })
}

fn await_borrowing(ruby: &Ruby, number: u64) -> Result<(), Error> {
    block_on(ruby, Timeout::NONE, async {
        let _borrow = Borrow::new(&number);
        std::future::pending().await
    })
}

fn work_borrowing(ruby: &Ruby, number: u64) -> Result<(), Error> {
    without_gvl(ruby, |stop| {
        let _borrow = Borrow::new(&number);
        while !stop.is_requested() {
            std::thread::sleep(Duration::from_millis(10));
        }
    })
}

fn await_ready(ruby: &Ruby, count: u64) -> Result<u64, Error> {
    let ready = |number| {
        block_on(
            ruby,
            Timeout::NONE,
            async move { std::hint::black_box(number) },
        )
    };
    (0..count).map(ready).sum()
}

/// Works until `finish`, or until it is asked to stop if it `heeds` that.
fn work(ruby: &Ruby, heeds: bool) -> Result<&'static str, Error> {
    without_gvl(ruby, |stop| {
        let _alive = Alive::new();
        assert!(
            Ruby::get().is_err(),
            "magnus would call Ruby without the GVL"
        );
        while !FINISH.swap(false, SeqCst) {
            if heeds && stop.is_requested() {
                return "stopped";
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        "finished"
    })
}

fn panic_without_gvl(ruby: &Ruby) -> Result<(), Error> {
    without_gvl(ruby, |_| panic!("the work failed"))
}

pub fn define(probe: RModule) -> Result<(), Error> {
    probe.define_singleton_method("alive", function!(|| ALIVE.load(SeqCst), 0))?;
    probe.define_singleton_method("await_wake_ups", function!(await_wake_ups, 3))?;
    probe.define_singleton_method("await_nothing", function!(await_nothing, 1))?;
    probe.define_singleton_method("await_borrowing", function!(await_borrowing, 1))?;
    probe.define_singleton_method("work_borrowing", function!(work_borrowing, 1))?;
    probe.define_singleton_method("borrowed", function!(Borrow::read_all, 0))?;
    probe.define_singleton_method("await_ready", function!(await_ready, 1))?;
    probe.define_singleton_method("work", function!(work, 1))?;
    probe.define_singleton_method("finish_work", function!(|| FINISH.store(true, SeqCst), 0))?;
    probe.define_singleton_method("panic_without_gvl", function!(panic_without_gvl, 0))
}
