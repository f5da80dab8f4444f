//! Wakes a descriptor or a task at a set time, from one native thread that starts on first need.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Weak},
    task::Wake,
    thread,
    time::{Duration, Instant},
};

use crate::{
    fork,
    guard::Lock,
    signals,
    wait::{Deadline, WaitList, block},
};

/// When an alarm is due, and a number that tells it from others.
type Key = (Instant, u64);

/// A [`Wake`], as a trait object. An alarm doesn't keep it alive, as a `Waker` would.
trait Target: Send + Sync {
    fn on_alarm(self: Arc<Self>);
}

impl<W: Wake + Send + Sync> Target for W {
    fn on_alarm(self: Arc<Self>) {
        self.wake();
    }
}

struct Clock {
    alarms: BTreeMap<Key, Weak<dyn Target>>,
    issued: u64,
    /// The fork generation in which the thread was started, and the list on which it sleeps.
    keeper: Option<(u64, WaitList)>,
}

static CLOCK: Lock<Clock> = Lock::new(Clock {
    alarms: BTreeMap::new(),
    issued: 0,
    keeper: None,
});

/// Dropping it calls it off, though its target may still be woken once.
pub(crate) struct Alarm(Key);

impl Alarm {
    /// Fails if the thread can't be started.
    pub(crate) fn set(
        target: &Arc<impl Wake + Send + Sync + 'static>,
        time: Duration,
    ) -> io::Result<Self> {
        let due = Instant::now() + time;
        let (alarm, keeper) = CLOCK.with(|clock| {
            let keeper = clock.keeper()?;
            clock.issued += 1;
            let key = (due, clock.issued);
            clock.alarms.insert(key, Arc::downgrade(target) as _);
            io::Result::Ok((Self(key), (clock.first() == Some(key)).then_some(keeper)))
        })?;
        keeper.inspect(|keeper| keeper.notify(1));
        Ok(alarm)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        CLOCK.with(|clock| clock.alarms.remove(&self.0));
    }
}

impl Clock {
    fn first(&self) -> Option<Key> {
        self.alarms.keys().next().copied()
    }

    fn keeper(&mut self) -> io::Result<WaitList> {
        if let Some((generation, list)) = &self.keeper
            && *generation == fork::generation()
        {
            return Ok(list.clone());
        }
        // Any that are left are a parent's, and so are their targets.
        self.alarms.clear();
        let list = WaitList::default();
        let (builder, its) = (thread::Builder::new(), list.clone());
        let builder = builder.name("holdfast-alarm".into()).stack_size(256 << 10);
        signals::blocked(|| builder.spawn(move || keep_time(&its)))?;
        self.keeper = Some((fork::generation(), list.clone()));
        Ok(list)
    }
}

fn keep_time(list: &WaitList) -> ! {
    loop {
        let now = Instant::now();
        let (due, next) = CLOCK.with(|clock| {
            let later = clock.alarms.split_off(&(now, u64::MAX));
            (std::mem::replace(&mut clock.alarms, later), clock.first())
        });
        due.values()
            .filter_map(Weak::upgrade)
            .for_each(Target::on_alarm);
        let until = next.map_or(Deadline::Never, |(time, _)| Deadline::At(time));
        let has_changed = || (CLOCK.with(|clock| clock.first()) != next).then_some(());
        block(&[list], until, has_changed);
    }
}
