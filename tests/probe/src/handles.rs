//! Drives the handles to futures, counters and atoms, and handles inside parcels.

use std::{
    thread,
    time::{Duration, SystemTime},
};

use holdfast::ruby::{
    AtomHandle, Binary, CounterHandle, FutureError, FutureHandle, Parcel, PriorityPushError,
    QueueHandle, Timeout, block_on,
};
use magnus::{Error, Module, Object, RModule, Ruby, Value, function, method};
use serde_derive::{Deserialize, Serialize};

use crate::{Handle, Once, Packed, worker::Worker};

/// Runs `work` on a thread that Ruby doesn't know. It must not wait for Ruby.
fn natively<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| scope.spawn(work).join().expect("the thread panicked"))
}

fn packed(parcel: Parcel) -> Packed {
    Packed(Once::new(parcel))
}

/// All that can cross beside plain data.
#[derive(Deserialize, Serialize)]
struct Mixed {
    id: u64,
    at: Option<SystemTime>,
    name: Option<String>,
    bytes: Option<Binary>,
    queue: Option<QueueHandle>,
    future: Option<FutureHandle>,
    counter: Option<CounterHandle>,
    atom: Option<AtomHandle>,
}

/// Reads the fields of a `Mixed`, and makes a parcel of them.
fn echo(ruby: &Ruby, parcel: &Packed) -> Result<Value, Error> {
    let parcel = parcel.0.take();
    natively(move || Parcel::new(&parcel.read::<Mixed>()?))?.into_value(ruby)
}

/// Uses each handle that a `Mixed` has.
fn touch(parcel: &Packed) -> Result<(), Error> {
    let parcel = parcel.0.take();
    let Mixed {
        id,
        queue,
        future,
        counter,
        atom,
        ..
    } = natively(move || parcel.read())?;
    natively(move || {
        let next = queue
            .map(|it| it.try_pop().unwrap().read::<String>())
            .transpose()?;
        let current = atom.map(|it| it.get().read::<String>()).transpose()?;
        let count = counter.and_then(|it| it.add(id as i64));
        let answer = Parcel::new(&(next, current, count))?;
        Ok::<_, holdfast::ruby::ParcelError>(_ = future.map(|it| it.fulfill(answer)))
    })?;
    Ok(())
}

/// Pushes `[number, future]` so many times, and adds up the answers.
fn ask(questions: QueueHandle, count: u64) -> Worker {
    Worker::start(move |_| {
        let answer = |number| {
            let future = FutureHandle::new();
            questions
                .push(Parcel::new(&(number, &future)).unwrap())
                .unwrap();
            future.wait().unwrap().read::<u64>().unwrap()
        };
        ("ok", Parcel::new(&(0..count).map(answer).sum::<u64>()).ok())
    })
}

/// A parcel with a future, which is fulfilled with the next, and so on. The last has the `tails`.
fn chain_to(tails: &Packed, length: usize) -> Result<Packed, Error> {
    let link = |next, _| {
        let future = FutureHandle::new();
        future.fulfill(next);
        Parcel::new(&future)
    };
    Ok(packed((0..length).try_fold(tails.0.take(), link)?))
}

#[magnus::wrap(class = "Probe::Future", free_immediately)]
struct Future(FutureHandle);

impl Future {
    fn wait(&self, seconds: Option<f64>) -> Worker {
        let future = self.0.clone();
        Worker::start(move |_| {
            let outcome = match seconds.map(Duration::from_secs_f64) {
                None => future.wait(),
                Some(timeout) => future.wait_timeout(timeout),
            };
            match outcome {
                Ok(value) => ("ok", Some(value)),
                Err(FutureError::Rejected(message)) => ("rejected", Parcel::new(&message).ok()),
                Err(FutureError::Cancelled) => ("cancelled", None),
                Err(_) => ("pending", None),
            }
        })
    }

    fn block_on(ruby: &Ruby, this: &Self) -> Result<Option<Packed>, Error> {
        Ok(block_on(ruby, Timeout::NONE, this.0.clone())?
            .ok()
            .map(packed))
    }
}

fn define_future(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = probe.define_class("Future", ruby.class_object())?;
    class.define_singleton_method(
        "new",
        function!(
            |future: Option<FutureHandle>| Future(
                future.unwrap_or_else(|| natively(FutureHandle::new))
            ),
            1
        ),
    )?;
    class.define_method(
        "fulfill",
        method!(
            |it: &Future, value: &Packed| natively(|| it.0.fulfill(value.0.take())),
            1
        ),
    )?;
    class.define_method(
        "reject",
        method!(
            |it: &Future, message: String| natively(|| it.0.reject(message)),
            1
        ),
    )?;
    class.define_method(
        "cancel",
        method!(|it: &Future| natively(|| it.0.cancel()), 0),
    )?;
    class.define_method(
        "state",
        method!(|it: &Future| format!("{:?}", it.0.state()), 0),
    )?;
    class.define_method("wait", method!(Future::wait, 1))?;
    class.define_method("block_on", method!(Future::block_on, 0))?;
    class.define_method(
        "to_value",
        method!(|ruby: &Ruby, it: &Future| it.0.to_value(ruby), 0),
    )
}

#[magnus::wrap(class = "Probe::Atom", free_immediately)]
struct Atom(AtomHandle);

impl Atom {
    /// Stores ever larger numbers, and checks that each value that it reads is whole.
    fn churn(&self) -> Worker {
        let atom = self.0.clone();
        Worker::start(move |stop| {
            for number in (0_u64..).take_while(|_| !stop.is_asked()) {
                let (text, again): (String, u64) = atom.get().read().unwrap();
                assert_eq!(text, again.to_string());
                atom.set(Parcel::new(&(number.to_string(), number)).unwrap())
                    .unwrap();
            }
            ("ok", None)
        })
    }
}

fn define_atom(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = probe.define_class("Atom", ruby.class_object())?;
    class.define_singleton_method("new", function!(Atom, 1))?;
    class.define_method(
        "get",
        method!(|it: &Atom| packed(natively(|| it.0.get())), 0),
    )?;
    class.define_method(
        "set",
        method!(
            |it: &Atom, value: &Packed| natively(|| it.0.set(value.0.take())).map_err(Error::from),
            1
        ),
    )?;
    class.define_method("churn", method!(Atom::churn, 0))
}

/// `[the value, a sum, a sum that overflows, two swaps]`, after which it stores 7.
fn count(counter: CounterHandle) -> (i64, Option<i64>, Option<i64>, bool, bool) {
    natively(|| {
        let (value, sum) = (counter.get(), counter.add(2));
        let swap = || counter.compare_and_set(value + 2, 0);
        let answers = (value, sum, counter.add(i64::MAX), swap(), swap());
        counter.set(7);
        answers
    })
}

fn define_queue(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    fn push_all(this: &Handle, numbers: Vec<u8>) -> Worker {
        let queue = this.queue();
        Worker::start(
            move |_| match queue.push_all(numbers.iter().flat_map(Parcel::new)) {
                Ok(()) => ("ok", None),
                Err(rest) => ("closed", numbers_of(rest.into_inner())),
            },
        )
    }
    fn pop_many(this: &Handle, max: usize) -> Worker {
        let queue = this.queue();
        Worker::start(move |_| ("ok", numbers_of(queue.pop_many(max))))
    }
    fn numbers_of(parcels: Vec<Parcel>) -> Option<Parcel> {
        Parcel::new(&parcels.iter().flat_map(Parcel::read).collect::<Vec<u8>>()).ok()
    }
    fn push_with_priority(this: &Handle, item: &Packed, priority: i64, delay: f64) -> &'static str {
        match this.queue().push_with_priority(
            item.0.take(),
            priority,
            Duration::from_secs_f64(delay),
        ) {
            Ok(()) => "ok",
            Err(PriorityPushError::Closed(_)) => "closed",
            Err(_) => "no priorities",
        }
    }
    let class = probe.define_class("Handle", ruby.class_object())?;
    class.define_method("push_all", method!(push_all, 1))?;
    class.define_method("pop_many", method!(pop_many, 1))?;
    class.define_method("push_with_priority", method!(push_with_priority, 3))?;
    class.define_method("length", method!(|it: &Handle| it.queue().len(), 0))?;
    class.define_method("closed?", method!(|it: &Handle| it.queue().is_closed(), 0))?;
    class.define_method(
        "to_value",
        method!(|ruby: &Ruby, it: &Handle| it.queue().to_value(ruby), 0),
    )
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    probe.define_singleton_method("echo", function!(echo, 1))?;
    probe.define_singleton_method("touch", function!(touch, 1))?;
    probe.define_singleton_method("ask", function!(ask, 2))?;
    probe.define_singleton_method("chain_to", function!(chain_to, 2))?;
    probe.define_singleton_method("drop", function!(|it: &Packed| drop(it.0.take()), 1))?;
    probe.define_singleton_method("count", function!(count, 1))?;
    define_future(ruby, probe)?;
    define_atom(ruby, probe)?;
    define_queue(ruby, probe)
}
