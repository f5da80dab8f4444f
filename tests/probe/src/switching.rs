//! Pointers and locks in code that Ruby suspends, and may resume on another native thread or never.

use std::thread::{self, ThreadId};

use holdfast::{Cc, Finalize, Trace, ruby::Held, sync::Mutex};
use magnus::{Error, Module, Object, RModule, Ruby, Value, function, value::ReprValue};

#[derive(Default, Trace)]
struct Link(Mutex<Option<Cc<Link>>>);

fn ring() -> Cc<Link> {
    let link = Cc::<Link>::default();
    *link.0.lock() = Some(link.clone());
    link
}

#[inline(never)]
fn native_thread() -> ThreadId {
    thread::current().id()
}

/// Yields, and returns whether that moved the caller to another native thread.
fn moves(ruby: &Ruby) -> Result<bool, Error> {
    let before = native_thread();
    ruby.yield_values::<_, Value>(())?;
    Ok(native_thread() != before)
}

/// Takes a lock after each yield, until it has moved `times`. How often did it collect inside the lock?
fn collections_in_lock(ruby: &Ruby, mut times: usize) -> Result<usize, Error> {
    let (lock, mut collections) = (Mutex::new(()), 0);
    while times > 0 {
        times -= usize::from(moves(ruby)?);
        let _locked = lock.lock();
        drop(ring());
        collections += usize::from(holdfast::collect_step(1));
    }
    Ok(collections)
}

fn moves_in_lock(ruby: &Ruby) -> Result<bool, Error> {
    let lock = Mutex::new(());
    let _locked = lock.lock();
    moves(ruby)
}

/// Whether this native thread may collect.
fn collects() -> bool {
    let weak = Cc::downgrade(&ring());
    holdfast::collect_cycles();
    weak.strong_count() == 0
}

/// Whether a last drop frees what its object owns.
fn frees() -> bool {
    let inner = Cc::<Link>::default();
    let weak = Cc::downgrade(&inner);
    drop(Cc::new(Link(Mutex::new(Some(inner)))));
    weak.strong_count() == 0
}

#[derive(Trace)]
#[trace(finalize)]
struct Farewell(#[trace(skip)] Box<dyn Fn(&Ruby) + Send + Sync>);

impl Finalize for Farewell {
    fn finalize(&self) {
        self.0(&Ruby::get().unwrap());
    }
}

fn in_finalizer<R: Send + 'static>(body: impl Fn(&Ruby) -> R + Send + Sync + 'static) -> R {
    let (sender, result) = std::sync::mpsc::channel();
    let send = move |ruby: &Ruby| sender.send(body(ruby)).unwrap();
    drop(Cc::new(Farewell(Box::new(send))));
    result.try_recv().expect("the finalizer has run")
}

/// Makes a last drop under two locks, and yields. If that moves it: had the finalizer run at each release?
fn finalized_after_move(ruby: &Ruby) -> Result<Option<(bool, bool)>, Error> {
    let (sender, finalized) = std::sync::mpsc::channel();
    let locks = [Mutex::new(()), Mutex::new(())];
    let [outer, inner] = locks.each_ref().map(Mutex::lock);
    drop(Cc::new(Farewell(Box::new(move |_| _ = sender.send(())))));
    let moved = moves(ruby)?;
    let [early, late] = [inner, outer].map(|guard| {
        drop(guard);
        finalized.try_recv().is_ok()
    });
    Ok(moved.then_some((early, late)))
}

/// The error's message, if there is one.
fn read_in_finalizer(ruby: &Ruby, object: Value) -> Result<Option<String>, Error> {
    let held = Held::new(ruby, object)?;
    let read = move |ruby: &Ruby| held.get(ruby).err().map(|error| error.to_string());
    Ok(in_finalizer(read))
}

/// Ruby frees it outside GC, where it may call Ruby.
#[magnus::wrap(class = "Probe::LastWords")]
struct LastWords(Held<Value>);

impl Drop for LastWords {
    fn drop(&mut self) {
        let words = self.0.get(&Ruby::get().unwrap());
        let said = words.and_then(|it| it.funcall::<_, _, String>("call", ()));
        println!("{}", said.unwrap_or_else(|error| error.to_string()));
    }
}

fn last_words(ruby: &Ruby, words: Value) -> Result<LastWords, Error> {
    Held::new(ruby, words).map(LastWords)
}

pub fn define(ruby: &Ruby, probe: RModule) -> Result<(), Error> {
    let class = probe.define_class("LastWords", ruby.class_object())?;
    class.define_singleton_method("new", function!(last_words, 1))?;
    probe.define_singleton_method("collections_in_lock", function!(collections_in_lock, 1))?;
    probe.define_singleton_method("moves_in_lock?", function!(moves_in_lock, 0))?;
    probe.define_singleton_method("finalized_after_move", function!(finalized_after_move, 0))?;
    probe.define_singleton_method("collects?", function!(collects, 0))?;
    probe.define_singleton_method("frees?", function!(frees, 0))?;
    probe.define_singleton_method(
        "moves_in_finalizer?",
        function!(|| in_finalizer(|ruby| moves(ruby).unwrap()), 0),
    )?;
    probe.define_singleton_method("read_in_finalizer", function!(read_in_finalizer, 1))
}
