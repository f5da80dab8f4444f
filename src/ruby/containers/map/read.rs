//! Reads, which never wait for a block.

use magnus::{Error, RArray, Ruby, TryConvert, Value};

use super::{
    Map, Retention,
    probe::{Doubt, Probe},
};
use crate::ruby::{
    containers::shared::SharedRef,
    parcel::{
        format::item::{self, Item},
        unfrozen,
    },
    vm::raw,
};

/// The reads of a [`Map`] or a cache, which never wait.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
/// let stock = SharedRef::initialize(ruby, &object, Map::new())?;
/// let (apples, pears, three) = ruby.eval("[:apples, :pears, 3]")?;
/// stock.put(ruby, apples, three, Timeout::NONE)?;
///
/// assert!(stock.contains_key(apples)? && stock.get(pears)?.is_none());
/// assert_eq!(stock.keys()?.inspect(), "[:apples]");
/// assert_eq!(stock.values()?.inspect(), "[3]");
/// assert_eq!(stock.keys_and_values()?.inspect(), "[:apples, 3]");
/// # Ok(()) }).unwrap();
/// ```
impl<R: Retention> SharedRef<'_, Map<R>> {
    /// The key's value. A cache counts this as a use, and as a hit or a miss.
    #[inline(always)]
    pub fn get(self, key: Value) -> Result<Option<Value>, Error> {
        let item = self.look_up(&mut Probe::new(key, self.seed)?, R::note_use)?;
        self.rules.count(item.is_some());
        // SAFETY: it was in the table just now.
        unsafe { Map::<R>::open(&Ruby::get_with(key), item) }
    }

    /// Whether the key has a value. A cache doesn't count this.
    #[inline]
    pub fn contains_key(self, key: Value) -> Result<bool, Error> {
        let value = self.look_up(&mut Probe::new(key, self.seed)?, |_| {})?;
        Ok(value.is_some())
    }

    /// A new Array of the keys, in no set order. A key that is there throughout is listed once.
    pub fn keys(self) -> Result<RArray, Error> {
        self.list::<true, false>()
    }

    /// A new Array of the values, as for [`keys`](Self::keys).
    pub fn values(self) -> Result<RArray, Error> {
        self.list::<false, true>()
    }

    /// A new, flat Array of each key and then its value, as for [`keys`](Self::keys).
    pub fn keys_and_values(self) -> Result<RArray, Error> {
        self.list::<true, true>()
    }

    /// The value's references are safe until the next safepoint.
    #[inline(always)]
    pub(super) fn look_up(
        self,
        probe: &mut Probe,
        found: impl Fn(&R::Usage),
    ) -> Result<Option<Item>, Error> {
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
    ) -> Result<Option<Item>, Error> {
        loop {
            probe.resolve(&self.table)?;
            if let Ok(value) = self.try_look_up(probe, found) {
                return Ok(value);
            }
        }
    }

    #[inline(always)]
    fn try_look_up(self, probe: &Probe, found: &impl Fn(&R::Usage)) -> Result<Option<Item>, Doubt> {
        self.table.read(
            probe.hash,
            #[inline(always)]
            |entries, _| {
                probe.find(entries).map(|entry| {
                    let entry = entry?;
                    let word = Map::<R>::value_of(entry)?;
                    found(&entry.usage);
                    // SAFETY: we are in the slot's guard.
                    Some(unsafe { Map::<R>::share(word) })
                })
            },
        )
    }

    fn list<const KEYS: bool, const VALUES: bool>(self) -> Result<RArray, Error> {
        let ruby = &Ruby::get_with(self.as_value());
        let room = (usize::from(KEYS) + usize::from(VALUES)) * self.len();
        // SAFETY: we have the GVL, and `protect` lets Ruby raise.
        let array = raw::protect(|| unsafe { raw::value(rb_sys::rb_ary_new_capa(room as _)) })?;
        let array = RArray::try_convert(array)?;
        let mut part = Vec::new();
        self.table.try_walk(&mut |segment| {
            let is_leaf = segment.read_own(|entries| {
                for entry in entries.iter() {
                    if let Some(word) = Map::<R>::value_of(entry) {
                        part.extend(KEYS.then(|| Item::shared(entry.key)));
                        // SAFETY: we are in the slot's guard.
                        part.extend(VALUES.then(|| unsafe { Map::<R>::share(word) }));
                    }
                }
                segment.is_leaf()
            });
            // SAFETY: they were in the table just now, and are rooted while the Array grows.
            unsafe {
                let _roots = item::root(&part);
                let leading = item::new_array(&part, |_| true)?;
                let mut rest = part.drain(..).skip(leading.len());
                array.concat(leading)?;
                rest.try_for_each(|item| array.push(unfrozen::read(ruby, &item)?))?;
            }
            Ok::<_, Error>(is_leaf)
        })?;
        Ok(array)
    }
}
