//! Workers that run flat out, for the stress tests and the benchmarks.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    hint::black_box,
    io::{BufReader, Read, Write},
    os::fd::{BorrowedFd, RawFd},
    thread,
    time::Duration,
};

use holdfast::{
    GcGuard,
    ruby::{Parcel, QueueHandle},
};
use magnus::{Error, Object, RModule, function};

use crate::worker::Worker;

fn text(producer: u32, number: u32) -> String {
    format!("{producer}/{number}/{}", "x".repeat(number as usize % 70))
}

/// Pushes `[producer, number, text]` until stopped, and shows how many.
fn produce(queue: QueueHandle, producer: u32) -> Worker {
    Worker::start(move |stop| {
        let mut sent = 0;
        while !stop.is_asked() {
            let parcel = Parcel::new(&(producer, sent, text(producer, sent))).unwrap();
            sent += u32::from(queue.push_timeout(parcel, Duration::from_millis(1)).is_ok());
            if sent % 16 == 0 {
                thread::sleep(Duration::from_micros(200));
            }
        }
        ("ok", Parcel::new(&sent).ok())
    })
}

/// Pops until stopped. It checks and keeps some of what it can read, and pushes the rest back a
/// little later. It shows the numbers that it kept of each producer.
fn consume(queue: QueueHandle) -> Worker {
    Worker::start(move |stop| {
        let (mut kept, mut held) = (BTreeMap::<u32, Vec<u32>>::new(), VecDeque::new());
        for turn in (0_u64..).take_while(|_| !stop.is_asked()) {
            if let Ok(parcel) = queue.pop_timeout(Duration::from_millis(1)) {
                match parcel.read::<(u32, u32, &str)>() {
                    Ok((producer, number, found)) if turn % 3 == 0 => {
                        assert_eq!(found, text(producer, number));
                        kept.entry(producer).or_default().push(number);
                    }
                    _ => held.push_back(parcel),
                }
            }
            if held.len() > 8 {
                queue.push(held.pop_front().unwrap()).unwrap();
            }
        }
        held.into_iter().for_each(|it| queue.push(it).unwrap());
        ("ok", Parcel::new(&kept).ok())
    })
}

/// Until stopped, moves batches of items from one queue to the other. It shows how many.
fn shuttle(from: QueueHandle, to: QueueHandle) -> Worker {
    Worker::start(move |stop| {
        let mut moved = 0;
        while !stop.is_asked() {
            let batch: Vec<_> = (0..50).map_while(|_| from.try_pop().ok()).collect();
            moved += batch.len();
            batch.into_iter().for_each(|it| to.push(it).unwrap());
        }
        ("ok", Parcel::new(&moved).ok())
    })
}

/// Pushes and pops until stopped.
fn churn(queue: QueueHandle) -> Worker {
    Worker::start(move |stop| {
        let message = "x".repeat(100);
        while !stop.is_asked() && queue.push(Parcel::new(&message).unwrap()).is_ok() {
            queue.pop();
        }
        ("ok", None)
    })
}

/// Pushes and pops until stopped, from inside a guard of this gem's own.
fn churn_in_guard(queue: QueueHandle) -> Worker {
    Worker::start(move |stop| {
        let guard = GcGuard::new();
        while !stop.is_asked() {
            let parcel = Parcel::new(&0).unwrap();
            guard.acquire_as_consumer(|| queue.try_push(parcel).is_ok() && queue.try_pop().is_ok());
        }
        ("ok", None)
    })
}

fn spin() -> Worker {
    Worker::start(|stop| {
        while !stop.is_asked() {
            black_box(());
        }
        ("ok", None)
    })
}

fn send(queue: QueueHandle, message: String, count: usize) -> Worker {
    Worker::start(move |_| {
        (0..count).for_each(|_| queue.push(Parcel::new(&message).unwrap()).unwrap());
        ("ok", None)
    })
}

fn receive(queue: QueueHandle, count: usize) -> Worker {
    Worker::start(move |_| {
        (0..count).for_each(|_| _ = black_box(queue.pop().unwrap().read::<&str>().unwrap()));
        ("ok", None)
    })
}

fn write(pipe: RawFd, message: String, count: usize) -> Worker {
    let mut pipe = blocking(pipe);
    Worker::start(move |_| {
        (0..count).for_each(|_| pipe.write_all(message.as_bytes()).unwrap());
        ("ok", None)
    })
}

fn read(pipe: RawFd, len: usize, count: usize) -> Worker {
    let (mut pipe, mut message) = (BufReader::new(blocking(pipe)), vec![0; len]);
    Worker::start(move |_| {
        (0..count).for_each(|_| pipe.read_exact(&mut message).unwrap());
        ("ok", None)
    })
}

/// Our own descriptor for an end of a pipe, on which the caller has turned `nonblock` off.
fn blocking(pipe: RawFd) -> File {
    // SAFETY: the caller's IO is open during this call.
    let pipe = unsafe { BorrowedFd::borrow_raw(pipe) };
    pipe.try_clone_to_owned().unwrap().into()
}

pub fn define(probe: RModule) -> Result<(), Error> {
    probe.define_singleton_method("produce", function!(produce, 2))?;
    probe.define_singleton_method("consume", function!(consume, 1))?;
    probe.define_singleton_method("shuttle", function!(shuttle, 2))?;
    probe.define_singleton_method("churn", function!(churn, 1))?;
    probe.define_singleton_method("churn_in_guard", function!(churn_in_guard, 1))?;
    probe.define_singleton_method("receive_all", function!(receive, 2))?;
    probe.define_singleton_method("read_all", function!(read, 3))?;
    probe.define_singleton_method("spin", function!(spin, 0))?;
    probe.define_singleton_method("send_all", function!(send, 3))?;
    probe.define_singleton_method("write_all", function!(write, 3))
}
