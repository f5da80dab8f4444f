//! Drives `block_on` and `without_gvl`.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    task::Poll,
    time::Duration,
};

use holdfast::ruby::{Timeout, block_on, without_gvl};
use magnus::{Error, Object, RModule, Ruby, function};

/// How many futures and pieces of work have begun and not yet been dropped.
static ALIVE: AtomicUsize = AtomicUsize::new(0);
/// Ends the work.
static FINISH: AtomicBool = AtomicBool::new(false);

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
    probe.define_singleton_method("await_ready", function!(await_ready, 1))?;
    probe.define_singleton_method("work", function!(work, 1))?;
    probe.define_singleton_method("finish_work", function!(|| FINISH.store(true, SeqCst), 0))?;
    probe.define_singleton_method("panic_without_gvl", function!(panic_without_gvl, 0))
}
