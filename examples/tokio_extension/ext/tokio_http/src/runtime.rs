//! The gem's tokio runtime, and how a Ruby method awaits a future in it.

use std::{fmt::Display, future::poll_fn, sync::LazyLock};

use holdfast::ruby::Timeout;
use magnus::{Error, Ruby};
use tokio::runtime::{Builder, Runtime};

/// Started on first use. Its threads don't survive a fork, so a program forks before that.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build();
    runtime.expect("tokio can't start")
});

/// Awaits `future` while Ruby goes on. An interrupt or the timeout drops it.
pub fn block_on<F: Future + Send>(
    ruby: &Ruby,
    timeout: Timeout,
    future: F,
) -> Result<F::Output, Error> {
    let mut future = Box::pin(future);
    // For each poll: the guard belongs to one native thread, and Ruby may move us to another.
    let entered = poll_fn(move |context| {
        let _entered = RUNTIME.enter();
        future.as_mut().poll(context)
    });
    holdfast::ruby::block_on(ruby, timeout, entered)
}

pub fn io_error(ruby: &Ruby, error: impl Display) -> Error {
    Error::new(ruby.exception_io_error(), error.to_string())
}
