//! Reads, which never wait for a block.

use magnus::{Error, RArray, TryConvert, Value};
use rb_sys::VALUE;

use super::{
    Map, Retention, live,
    probe::{Doubt, Probe},
};
use crate::ruby::{containers::shared::Shared, gc::roots::Roots, vm::raw};

impl<R: Retention> Shared<Map<R>> {
    /// The key's value. A cache counts this as a use, and as a hit or a miss.
    #[inline(always)]
    pub fn get(self, key: Value) -> Result<Option<Value>, Error> {
        let value = self.look_up(&mut Probe::new(key, self.seed)?, R::note_use)?;
        self.rules.count(value.is_some());
        Ok(value)
    }

    /// Whether the key has a value. A cache doesn't count this.
    #[inline]
    pub fn contains_key(self, key: Value) -> Result<bool, Error> {
        let value = self.look_up(&mut Probe::new(key, self.seed)?, |_| {})?;
        Ok(value.is_some())
    }

    /// A new Array of the keys, in no set order. A key that is there throughout is listed once.
    pub fn keys(self) -> Result<RArray, Error> {
        self.list(|key, _| [key])
    }

    /// A new Array of the values, as for [`keys`](Self::keys).
    pub fn values(self) -> Result<RArray, Error> {
        self.list(|_, value| [value])
    }

    /// A new, flat Array of each key and then its value, as for [`keys`](Self::keys).
    pub fn keys_and_values(self) -> Result<RArray, Error> {
        self.list(|key, value| [key, value])
    }

    #[inline(always)]
    pub(super) fn look_up(
        self,
        probe: &mut Probe,
        found: impl Fn(&R::Usage),
    ) -> Result<Option<Value>, Error> {
        match self.try_look_up(probe, &found) {
            Ok(value) => Ok(value),
            Err(Doubt) => self.look_up_in_doubt(probe, &found),
        }
    }

    #[inline(never)]
    fn look_up_in_doubt(
        self,
        probe: &mut Probe,
        found: &impl Fn(&R::Usage),
    ) -> Result<Option<Value>, Error> {
        loop {
            probe.resolve(&self.table)?;
            if let Ok(value) = self.try_look_up(probe, found) {
                return Ok(value);
            }
        }
    }

    #[inline(always)]
    fn try_look_up(
        self,
        probe: &Probe,
        found: &impl Fn(&R::Usage),
    ) -> Result<Option<Value>, Doubt> {
        let value = self.table.read(
            probe.hash,
            #[inline(always)]
            |entries, _| {
                probe.find(entries).map(|entry| {
                    let entry = entry?;
                    Map::<R>::value_of(entry).inspect(|_| found(&entry.usage))
                })
            },
        )?;
        // SAFETY: it was in the table just now.
        Ok(unsafe { live(value) })
    }

    fn list<const N: usize>(
        self,
        pick: impl Fn(VALUE, VALUE) -> [VALUE; N],
    ) -> Result<RArray, Error> {
        let room = N * self.len();
        // SAFETY: we have the GVL, and `protect` lets Ruby raise.
        let array = raw::protect(|| unsafe { rb_sys::rb_ary_new_capa(room as _) })?;
        let mut part = Vec::new();
        self.table.try_walk(&mut |segment| {
            part.clear();
            let is_leaf = segment.read_own(|entries| {
                let picked = |entry| Map::<R>::value_of(entry).map(|value| pick(entry.key, value));
                part.extend(entries.iter().filter_map(picked).flatten());
                segment.is_leaf()
            });
            // SAFETY: they were in the table just now, and are rooted while the Array grows.
            unsafe {
                let _roots = Roots::new(
                    part.iter()
                        .copied()
                        .filter(|&it| raw::is_heap(it))
                        .collect(),
                );
                raw::protect(|| rb_sys::rb_ary_cat(array, part.as_ptr(), part.len() as _))?;
            }
            Ok::<_, Error>(is_leaf)
        })?;
        // SAFETY: the Array is on our stack.
        RArray::try_convert(unsafe { raw::value(array) })
    }
}
