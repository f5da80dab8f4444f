//! A tokio task that adds one to each number, reached through Holdfast or through channels.

use std::{
    ffi::c_void,
    sync::{LazyLock, Mutex, mpsc},
};

use holdfast::ruby::{FutureHandle, Parcel, QueueHandle, Timeout, block_on};
use magnus::{Error, Module, Object, Ruby, function, method};
use tokio::{
    runtime::{Builder, Runtime},
    sync::mpsc::{UnboundedSender, unbounded_channel},
};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .build()
        .unwrap()
});

fn answer_into_queue(requests: QueueHandle, replies: QueueHandle) {
    RUNTIME.spawn(async move {
        while let Some(request) = requests.pop_async().await {
            let reply = Parcel::new(&(request.read::<u64>().unwrap() + 1)).unwrap();
            replies.push_async(reply).await.unwrap();
        }
    });
}

fn answer_into_futures(requests: QueueHandle) {
    RUNTIME.spawn(async move {
        while let Some(request) = requests.pop_async().await {
            let (number, reply): (u64, FutureHandle) = request.read().unwrap();
            reply.fulfill(Parcel::new(&(number + 1)).unwrap());
        }
    });
}

/// What an extension builds without Holdfast. A Ruby thread relays from `receive` to a `Thread::Queue`.
#[magnus::wrap(class = "TokioEcho::Channels")]
struct Channels {
    requests: UnboundedSender<u64>,
    replies: Mutex<mpsc::Receiver<u64>>,
}

impl Channels {
    fn new() -> Self {
        let ((requests, mut inbox), (outbox, replies)) =
            (unbounded_channel::<u64>(), mpsc::channel());
        RUNTIME.spawn(async move {
            while let Some(number) = inbox.recv().await {
                outbox.send(number + 1).unwrap();
            }
        });
        Self {
            requests,
            replies: replies.into(),
        }
    }

    fn receive(&self) -> usize {
        unsafe extern "C" fn wait(this: *mut c_void) -> *mut c_void {
            // SAFETY: it is `self`, which outlives the call.
            let reply = unsafe { &*this.cast::<Channels>() }
                .replies
                .lock()
                .unwrap()
                .recv();
            std::ptr::without_provenance_mut(reply.unwrap() as usize)
        }
        let this = std::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: we have the GVL, and own nothing that a raise would skip.
        unsafe { rb_sys::rb_thread_call_without_gvl(Some(wait), this, None, std::ptr::null_mut()) }
            .addr()
    }
}

fn await_ready(ruby: &Ruby, count: u64) -> Result<u64, Error> {
    (0..count)
        .map(|number| block_on(ruby, Timeout::NONE, ready(number)))
        .sum()
}

fn await_ready_in_tokio(count: u64) -> u64 {
    (0..count)
        .map(|number| RUNTIME.block_on(ready(number)))
        .sum()
}

async fn ready(number: u64) -> u64 {
    // Its own address escapes, so it can't be optimized away.
    *std::hint::black_box(&number)
}

#[magnus::init(name = "tokio_echo")]
fn init(ruby: &Ruby) -> Result<(), Error> {
    holdfast::ruby::init(ruby)?;
    let module = ruby.define_module("TokioEcho")?;
    module.define_singleton_method("answer_into_queue", function!(answer_into_queue, 2))?;
    module.define_singleton_method("answer_into_futures", function!(answer_into_futures, 1))?;
    module.define_singleton_method("await_ready", function!(await_ready, 1))?;
    module.define_singleton_method("await_ready_in_tokio", function!(await_ready_in_tokio, 1))?;
    let class = module.define_class("Channels", ruby.class_object())?;
    class.define_singleton_method("new", function!(Channels::new, 0))?;
    class.define_method(
        "<<",
        method!(|it: &Channels, number| it.requests.send(number).is_ok(), 1),
    )?;
    class.define_method("receive", method!(Channels::receive, 0))
}
