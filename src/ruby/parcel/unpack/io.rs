//! Gives an item's streams to new IOs.

use magnus::{Error, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::undelivered;
use crate::ruby::{
    gc::pins::Pins,
    parcel::format::item::{Item, Payload},
    vm::{io::MovedIo, raw},
};

impl Item {
    /// Whether rebuilding it has just failed in the wait for an IO's sender. It says so only once.
    ///
    /// # Safety
    ///
    /// Its references are rooted, and the caller has the GVL.
    pub(crate) unsafe fn take_interruption(&self) -> bool {
        if let Payload::Moved(moved) = &*self.payload() {
            return moved.1.iter().any(MovedIo::take_interruption);
        }
        // SAFETY: the caller's promise, and a parcel marks its item's references.
        unsafe {
            let parcel = self.as_reference().filter(|&it| undelivered::is_parcel(it));
            let inner = parcel.and_then(|it| undelivered::item_of(it));
            inner.is_some_and(|item| item.take_interruption())
        }
    }
}

/// The streams of an item that is being rebuilt, and the IOs that have been made for them.
pub(super) struct Arrivals {
    streams: Vec<MovedIo>,
    /// Pairs of an index and an IO.
    opened: Pins,
}

impl Arrivals {
    pub(super) fn new(streams: Vec<MovedIo>) -> Self {
        let opened = Pins::new();
        Self { streams, opened }
    }

    /// Makes the IO for `[class, index of the stream, fields...]`.
    ///
    /// # Safety
    ///
    /// The values are pinned, and `self` is on the stack. The caller has the GVL and lets Ruby raise.
    pub(super) unsafe fn open(&mut self, values: &[VALUE]) -> Result<VALUE, Error> {
        let &[class, index, path, options, timeout] = values else {
            unreachable!("the packer lists five values")
        };
        let stream = &self.streams[raw::from_fixnum(index)];
        // SAFETY: the caller's promise.
        unsafe {
            self.opened.reserve(2);
            let io = stream.open(class, [path, options, timeout])?.as_raw();
            self.opened.extend([index, io]);
            Ok(io)
        }
    }

    /// Takes the streams back, so that the item is whole again after `error`.
    #[cold]
    pub(super) fn undo<R>(&self, error: Error) -> Result<R, Error> {
        let mut outcome = Err(error);
        for &[index, io] in self.opened.as_chunks().0 {
            let stream = &self.streams[raw::from_fixnum(index)];
            // SAFETY: `open` had the GVL on this stack, and pinned the IO.
            outcome = raw::ensure(outcome, || unsafe { stream.take_from(io) });
        }
        outcome
    }
}
