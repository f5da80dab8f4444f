//! A Ruby thread's wait: it spins, then releases the GVL and makes its attempts without it.

use std::{
    ffi::c_void,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    time::Duration,
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawId, value::ReprValue};

use super::{Gvl, alarm::Alarm, check_interrupts, descriptor, wake_fd::WakeFd};
use crate::{
    ruby::vm::{
        call::with_block,
        raw,
        running::{self, RactorVariable},
        version::{SHARES_NATIVE_THREADS, UNBLOCKS_FROM_SIGNAL_HANDLER},
    },
    wait::{Deadline, Parker, Sleeper, WaitList, Waiter, spin},
};

/// Delays every GC, so it is short. It is long enough for another Ractor to answer.
const SPIN_WITH_GVL: Duration = Duration::from_micros(5);
/// About what waking a thread takes. With less, two Ractors that answer each other would go on
/// sleeping in turn once one had slept.
const SPIN_WITHOUT_GVL: Duration = Duration::from_micros(40);

pub(super) fn wait<P: Default + Send + 'static, R: Send>(
    ruby: &Ruby,
    lists: &[&WaitList],
    deadline: Deadline,
    pending: &mut P,
    mut attempt: impl FnMut(&mut P, Gvl) -> Option<R> + Send,
) -> Result<Option<R>, Error> {
    // Beside other threads of this Ractor, spinning would hold up the one that we wait for.
    let mut spins = running::is_alone(ruby) && spin::is_promising();
    if spins
        && let Some(done) = spin::repeat(SPIN_WITH_GVL, deadline, || attempt(pending, Gvl::Held))
    {
        spin::note(true);
        return Ok(Some(done));
    }
    let (mut waiter, mut has_collected) = (Waiter::new(lists), false);
    loop {
        // `rb_nogvl` misses an interrupt that `handle_interrupt` has deferred.
        check_interrupts()?;
        if deadline.has_passed() {
            return Ok(attempt(pending, Gvl::Held));
        }
        let parked_until = patience(ruby);
        let done = without_gvl(|parker| {
            let mut attempt = || attempt(pending, Gvl::Released);
            if std::mem::take(&mut spins) {
                let done = spin::repeat(SPIN_WITHOUT_GVL, deadline, &mut attempt);
                spin::note(done.is_some());
                if done.is_some() {
                    return done;
                }
            }
            parker.wait(&mut waiter, deadline.min(parked_until), attempt)
        });
        if let Some(done) = done.flatten() {
            return Ok(Some(done));
        }
        if !parked_until.has_passed() || deadline.has_passed() {
            continue;
        }
        let wake_fd = match std::mem::replace(&mut has_collected, true) {
            false => WakeFd::after_collecting(ruby)?,
            true => WakeFd::new(),
        };
        // With no descriptor to spare, parking again and again still works.
        let Ok(wake_fd) = wake_fd.map(Arc::new) else {
            continue;
        };
        let sleep = descriptor::Sleep {
            sleeper: Sleeper::Thread,
            waiter,
            waker: wake_fd.clone().into(),
            on: wake_fd.clone(),
        };
        // An attempt comes before each sleep, and before the signal handlers that precede it.
        let attempt = |pending: &mut P, gvl| {
            wake_fd.expect_fork();
            let done = attempt(pending, gvl);
            (done.is_some() || wake_fd.is_closed()).then_some(done)
        };
        let sleep_once = |wake_fd: &_, time| sleep_on(ruby, wake_fd, time);
        match sleep.wait(deadline, pending, attempt, sleep_once)? {
            Some(None) => waiter = Waiter::new(lists),
            outcome => return Ok(outcome.flatten()),
        }
    }
}

fn sleep_on(ruby: &Ruby, wake_fd: &Arc<WakeFd>, time: Option<Duration>) -> Result<(), Error> {
    let slept = await_wake_up(ruby, wake_fd, time);
    wake_fd.reset();
    // A signal handler has forked, and this is the child.
    let was_closed = |error: &Error| {
        let is_bad_descriptor = |it: Value| it.funcall("errno", ()).ok() == Some(libc::EBADF);
        wake_fd.is_closed()
            && error.is_kind_of(ruby.exception_system_call_error())
            && error.value().is_some_and(is_bad_descriptor)
    };
    match slept {
        Err(error) if !was_closed(&error) => Err(error),
        // On a shared native thread, Ruby doesn't raise an interrupt that came after the wake-up.
        _ => check_interrupts(),
    }
}

/// Ruby gives a shared native thread back only while a blocking fiber sleeps with no timeout.
fn await_wake_up(ruby: &Ruby, wake_fd: &Arc<WakeFd>, time: Option<Duration>) -> Result<(), Error> {
    let sleep = |time| descriptor::await_readable(ruby, wake_fd.descriptor(), time);
    if !SHARES_NATIVE_THREADS {
        return sleep(time);
    }
    let alarm = time.and_then(|time| Alarm::set(wake_fd, time).ok());
    let time = time.filter(|_| alarm.is_none());
    let fiber = running::fiber(ruby)?;
    if fiber.funcall("blocking?", ())? {
        return sleep(time);
    }
    // SAFETY: it runs under `rb_protect`, in frames that own nothing.
    let mut sleep = || _ = sleep(time).map_err(|error| unsafe { raw::propagate(error) });
    with_block(
        fiber.class().as_value(),
        ruby.intern("blocking").as_raw(),
        &[],
        &mut sleep,
    )
}

/// Lets a few microseconds pass, unless that would hold up another thread of this Ractor.
pub(crate) fn linger(ruby: &Ruby, time: Duration, deadline: Deadline) {
    if running::is_alone(ruby) {
        spin::repeat(time, deadline, || None::<()>);
    }
}

/// True in the main Ractor, unless its threads share native threads.
static OWN_NATIVE_THREADS: RactorVariable = RactorVariable::new();

pub(super) fn install(ruby: &Ruby) {
    let pooled = SHARES_NATIVE_THREADS
        && std::env::var("RUBY_MN_THREADS").is_ok_and(|setting| setting != "0");
    OWN_NATIVE_THREADS.install(ruby);
    // SAFETY: the value is an immediate, and `init` lets Ruby raise.
    unsafe { OWN_NATIVE_THREADS.set(ruby, if pooled { raw::FALSE } else { raw::TRUE }) };
}

/// Until when the caller may stay parked. After that it waits on a descriptor, where Ruby sees it.
fn patience(ruby: &Ruby) -> Deadline {
    let is_set = OWN_NATIVE_THREADS.get(ruby) == raw::TRUE;
    match SHARES_NATIVE_THREADS {
        // The thread shares a few native threads with others, and parking keeps one of them.
        // Ruby doesn't always start another, so idle workers could leave none for a producer.
        true if !is_set => Deadline::after(Duration::from_millis(2)),
        // A signal unblocks the main thread only if it was alone when it began to wait, and not
        // even then if it lands just before Ruby stores the unblock function.
        false if is_set && running::is_main_thread(ruby) => {
            Deadline::after(Duration::from_millis(100))
        }
        _ => Deadline::Never,
    }
}

/// One for each native thread, since a signal handler may reach the main thread's at any time.
/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
fn current_parker() -> Arc<Parker> {
    thread_local!(static PARKER: Arc<Parker> = Parker::new());
    PARKER.with(Arc::clone)
}

/// Runs `work` without the GVL, unless an interrupt is pending. An interrupt ends the parker's wait.
fn without_gvl<R: Send>(work: impl FnOnce(&Arc<Parker>) -> R + Send) -> Option<R> {
    /// Ruby stores the unblock function before its argument, and a signal in between passes us
    /// the previous call's. This bit tells a parker from the pointers of other libraries.
    const OURS: usize = 1;

    unsafe extern "C" fn run(work: *mut c_void) -> *mut c_void {
        // SAFETY: it is the closure below, which outlives the call and catches its own panics.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
        std::ptr::null_mut()
    }
    unsafe extern "C" fn unblock(parker: *mut c_void) {
        if parker.addr() & OURS != 0 {
            // SAFETY: it is the parker of the waiting thread, whose thread-local keeps it.
            unsafe { &*parker.map_addr(|tagged| tagged & !OURS).cast::<Parker>() }.interrupt();
        }
    }

    // Ruby keeps us on this native thread from here until `work` ends.
    let parker = current_parker();
    let (mut work, mut result) = (Some(work), None);
    let mut work: &mut dyn FnMut() = &mut || {
        result = work
            .take()
            .map(|work| catch_unwind(AssertUnwindSafe(|| work(&parker))));
    };
    let in_handler = match UNBLOCKS_FROM_SIGNAL_HANDLER {
        true => rb_sys::RB_NOGVL_UBF_ASYNC_SAFE,
        false => 0,
    };
    let flags = (rb_sys::RB_NOGVL_INTR_FAIL | in_handler) as _;
    let tagged = Arc::as_ptr(&parker)
        .map_addr(|address| address | OURS)
        .cast_mut()
        .cast();
    // SAFETY: we have the GVL, and with these flags `rb_nogvl` never raises.
    unsafe {
        rb_sys::rb_nogvl(
            Some(run),
            (&raw mut work).cast(),
            Some(unblock),
            tagged,
            flags,
        )
    };
    result.map(|result| result.unwrap_or_else(|panic| resume_unwind(panic)))
}
