//! Threads that Ruby doesn't know, such as a client library's, deliver to a queue that Ruby passes in.

use std::{sync::Arc, thread};

use holdfast::ruby::{Parcel, QueueHandle};
use magnus::{Error, Object, RModule, Ruby, function};

/// Closes the queue when the last sensor is done with it.
struct Outlet(QueueHandle);

impl Drop for Outlet {
    fn drop(&mut self) {
        self.0.close();
    }
}

fn feed(ruby: &Ruby, queue: QueueHandle, sensors: u16, readings: u64) -> Result<(), Error> {
    let outlet = Arc::new(Outlet(queue));
    for sensor in 0..sensors {
        let outlet = Arc::clone(&outlet);
        thread::Builder::new()
            .spawn(move || report(&outlet.0, &format!("sensor {sensor}"), readings))
            .map_err(|error| Error::new(ruby.exception_thread_error(), error.to_string()))?;
    }
    Ok(())
}

fn report(queue: &QueueHandle, sensor: &str, readings: u64) {
    for number in 0..readings {
        let reading = Parcel::new(&(sensor, number)).expect("a string and a number can be packed");
        // This waits while a SizedQueue is full, and fails once Ruby has closed it.
        if queue.push(reading).is_err() {
            return;
        }
    }
}

pub fn define(beacon: RModule) -> Result<(), Error> {
    beacon.define_singleton_method("feed", function!(feed, 3))
}
