//! The table's entries for queues. `holdfast.h` says what each asks of its caller.

use std::{ffi::c_int, time::Duration};

use rb_sys::VALUE;

use super::{
    handle::{self, RawHandle, container, kind},
    parcel::{self, RawParcel, Slot},
    patiently, slice, status,
};
use crate::{
    containers::{PopError, Priority, PushError},
    portable::{self, Token},
    ruby::containers::{lending::RootedItem, queue::Queue},
};

pub(super) unsafe extern "C" fn open(queue: VALUE) -> *mut RawHandle {
    // SAFETY: the caller has the GVL and a live value, and lets us raise.
    unsafe { handle::open(queue, kind::QUEUE) }
}

pub(super) unsafe extern "C" fn close(queue: *mut RawHandle) {
    // SAFETY: it is an open handle.
    unsafe { container::<Queue>(queue) }.close();
}

pub(super) unsafe extern "C" fn is_closed(queue: *mut RawHandle) -> c_int {
    // SAFETY: it is an open handle.
    unsafe { container::<Queue>(queue) }.is_closed().into()
}

pub(super) unsafe extern "C" fn length(queue: *mut RawHandle) -> usize {
    // SAFETY: it is an open handle.
    unsafe { container::<Queue>(queue) }.len()
}

pub(super) unsafe extern "C" fn push(
    queue: *mut RawHandle,
    bytes: *const u8,
    len: usize,
    seconds: f64,
) -> c_int {
    // SAFETY: the caller passes an open handle and `len` bytes.
    unsafe {
        match parcel::checked(slice(bytes, len), Vec::new()) {
            None => status::BAD_PARCEL,
            mut slot => insert(container(queue), &mut slot, seconds),
        }
    }
}

pub(super) unsafe extern "C" fn push_string(
    queue: *mut RawHandle,
    bytes: *const u8,
    len: usize,
    is_binary: c_int,
    seconds: f64,
) -> c_int {
    if bytes.is_null() && len > 0 {
        return status::BAD_PARCEL;
    }
    // SAFETY: the caller passes an open handle and `len` bytes.
    unsafe {
        let token = match is_binary {
            0 => Token::Text(slice(bytes, len)),
            _ => Token::Binary(slice(bytes, len)),
        };
        let mut out = Vec::new();
        match portable::write(&mut out, token) {
            Ok(()) => push(queue, out.as_ptr(), out.len(), seconds),
            Err(_) => status::BAD_PARCEL,
        }
    }
}

pub(super) unsafe extern "C" fn push_parcel(
    queue: *mut RawHandle,
    parcel: *mut RawParcel,
    seconds: f64,
) -> c_int {
    // SAFETY: the caller passes an open handle and a parcel of its own, which it gives up on success.
    unsafe { parcel::offer(parcel, |slot| insert(container(queue), slot, seconds)) }
}

pub(super) unsafe extern "C" fn push_ranked(
    queue: *mut RawHandle,
    parcel: *mut RawParcel,
    nearest: f64,
    remainder: c_int,
    delay: f64,
) -> c_int {
    // SAFETY: it is an open handle.
    let queue = unsafe { container::<Queue>(queue) };
    let Some(priority) = Priority::from_parts(nearest, remainder).filter(|_| queue.items.is_ranked)
    else {
        return status::NO_PRIORITY;
    };
    let delay = Duration::try_from_secs_f64(delay.max(0.0)).unwrap_or(Duration::MAX);
    let push = |slot: &mut Slot| {
        settle(slot, |held| {
            queue.push_ranked_natively(held, priority, delay)
        })
    };
    // SAFETY: the caller passes a parcel of its own, which it gives up on success.
    unsafe { parcel::offer(parcel, push) }
}

pub(super) unsafe extern "C" fn pop(
    queue: *mut RawHandle,
    parcel: *mut *mut RawParcel,
    seconds: f64,
) -> c_int {
    // SAFETY: it is an open handle.
    let lent = unsafe { handle::borrow(queue) };
    let mut popped = std::ptr::null_mut();
    let status = patiently(seconds, |deadline| {
        match Queue::pop_natively(&lent, deadline) {
            Ok(held) => {
                popped = parcel::export(held);
                status::OK
            }
            Err(PopError::Empty) => status::TIMEOUT,
            Err(PopError::Closed) => status::CLOSED,
        }
    });
    // SAFETY: the caller passes somewhere to write.
    unsafe { parcel.write(popped) };
    status
}

#[inline]
fn insert(queue: &Queue, slot: &mut Slot, seconds: f64) -> c_int {
    patiently(seconds, |deadline| {
        settle(slot, |held| queue.push_natively(held, deadline))
    })
}

/// On failure the item stays in `slot`.
#[inline]
fn settle(
    slot: &mut Slot,
    push: impl FnOnce(RootedItem) -> Result<(), PushError<RootedItem>>,
) -> c_int {
    let (status, held) = match push(slot.take().expect("it is there")) {
        Ok(()) => return status::OK,
        Err(PushError::Full(held)) => (status::TIMEOUT, held),
        Err(PushError::Closed(held)) => (status::CLOSED, held),
    };
    *slot = Some(held);
    status
}
