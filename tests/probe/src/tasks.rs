//! `Probe::Task`: a future of a `QueueHandle`'s, which Ruby polls and drops by hand.

use std::{
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use holdfast::ruby::{Parcel, QueueHandle, Timeout, block_on};
use magnus::{Error, Module, Object, RModule, Ruby, Value, function, method};

use crate::{Once, Packed};

type Work = Pin<Box<dyn Future<Output = Option<Parcel>> + Send>>;

#[derive(Default)]
struct WakeUps {
    count: AtomicUsize,
    panics: bool,
}

impl Wake for WakeUps {
    fn wake(self: Arc<Self>) {
        self.count.fetch_add(1, SeqCst);
        assert!(!self.panics, "the waker failed");
    }
}

#[magnus::wrap(class = "Probe::Task", free_immediately)]
struct Task {
    work: Mutex<Option<Work>>,
    /// Each poll has a waker of its own, and this is the latest.
    waker: Mutex<Arc<WakeUps>>,
}

impl Task {
    fn new(work: impl Future<Output = Option<Parcel>> + Send + 'static) -> Self {
        Self {
            work: Mutex::new(Some(Box::pin(work))),
            waker: Mutex::default(),
        }
    }

    fn pop(queue: QueueHandle) -> Self {
        Self::new(async move { queue.pop_async().await })
    }

    /// Its output is the parcel, if the queue is closed.
    fn push(queue: QueueHandle, item: &Packed) -> Self {
        let item = item.0.take();
        Self::new(async move { Some(queue.push_async(item).await.err()?.into_inner()) })
    }

    /// Nil while it is pending, and then an Array of its output.
    fn poll(&self, panics: bool) -> Option<(Option<Packed>,)> {
        let wake_ups = Arc::new(WakeUps {
            panics,
            ..WakeUps::default()
        });
        *self.waker.lock().unwrap() = wake_ups.clone();
        let mut work = self.work.lock().unwrap();
        match work
            .as_mut()?
            .as_mut()
            .poll(&mut Context::from_waker(&Waker::from(wake_ups)))
        {
            Poll::Ready(output) => Some((output.map(|it| Packed(Once::new(it))),)),
            Poll::Pending => None,
        }
    }

    fn is_woken(&self) -> bool {
        self.waker.lock().unwrap().count.load(SeqCst) > 0
    }
}

/// Pops under `block_on`.
fn await_pop(ruby: &Ruby, queue: QueueHandle, timeout: Timeout) -> Result<Option<Value>, Error> {
    let popped = block_on(ruby, timeout, queue.pop_many_async(1))?.pop();
    popped.map(|it| it.into_value(ruby)).transpose()
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    probe.define_singleton_method("await_pop", function!(await_pop, 2))?;
    let class = probe.define_class("Task", ruby.class_object())?;
    class.define_singleton_method("pop", function!(Task::pop, 1))?;
    class.define_singleton_method("push", function!(Task::push, 2))?;
    class.define_method("poll", method!(|it: &Task| it.poll(false), 0))?;
    class.define_method("poll_with_bad_waker", method!(|it: &Task| it.poll(true), 0))?;
    class.define_method("woken?", method!(Task::is_woken, 0))?;
    class.define_method(
        "drop",
        method!(|it: &Task| drop(it.work.lock().unwrap().take()), 0),
    )
}
