//! Turns a parcel back into objects, which are new and belong to the calling Ractor.
//!
//! The [`Unpacker`] runs the parcel's steps, and [`build`] reads what a native thread wrote.
//! It may import `format`, `object`, `gc` and `vm`.

pub(crate) mod build;
mod io;
mod records;
mod tables;
pub(crate) mod undelivered;

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use self::{
    io::Arrivals,
    records::Records,
    tables::{Postponed, call_on_table, fill},
};
use super::format::{
    CYCLIC, Op, Packed, REPEATS, Reader,
    immediates::Immediates,
    item::{Item, Payload},
};
use crate::ruby::{
    gc::{pins::Pins, roots::Roots},
    object::{
        children::is_transparent,
        exception::set_receiver,
        kept_message,
        set_table::{self, Image},
        snapshot, time,
    },
    vm::{
        call::{call, call_core, defines},
        globals,
        io::MovedIo,
        raw::{self, Header},
        version,
    },
};

impl Item {
    /// The object that the item stands for. After an error the item is whole, and its references are
    /// safe until the next safepoint.
    ///
    /// # Safety
    ///
    /// Its references are live: no safepoint has passed since they were last marked or pinned.
    #[inline]
    pub(crate) unsafe fn rebuild(&self, ruby: &Ruby) -> Result<Value, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            let value = match &*self.payload() {
                Payload::Shared(value) => raw::value(*value),
                Payload::Copied(parcel) => unpack(ruby, parcel, Vec::new())?,
                Payload::Linked(linked) => match linked.0.as_foreign() {
                    Some(bytes) => build::build(bytes, &linked.1)?,
                    None => unpack(ruby, &linked.0, Vec::new())?,
                },
                Payload::Moved(moved) => unpack(ruby, &moved.0, moved.1.clone())?,
            };
            match undelivered::is_parcel(value.as_raw()) && self.as_reference().is_some() {
                true => undelivered::open(value),
                false => Ok(value),
            }
        }
    }

    /// As [`rebuild`](Self::rebuild), but after an exception the item is that exception's `parcel`.
    ///
    /// # Safety
    ///
    /// As for `rebuild`.
    #[inline]
    pub(crate) unsafe fn into_value(self, ruby: &Ruby) -> Result<Value, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            let rebuilt = self.rebuild(ruby);
            rebuilt.map_err(|error| undelivered::attach(ruby, error, &self).unwrap_or_else(|it| it))
        }
    }

    /// Whether it can be rebuilt only once.
    ///
    /// # Safety
    ///
    /// As for [`rebuild`](Self::rebuild), and the caller has the GVL. It reaches no safepoint.
    #[inline]
    pub(crate) unsafe fn has_moved_io(&self) -> bool {
        // SAFETY: the caller's promise.
        let in_parcel = |object| unsafe { undelivered::has_moved_io(object) };
        matches!(*self.payload(), Payload::Moved(_)) || self.as_reference().is_some_and(in_parcel)
    }
}

/// # Safety
///
/// The parcel's references are live: no safepoint has passed since they were last marked or pinned.
#[inline]
unsafe fn unpack(_: &Ruby, parcel: &Packed, ios: Vec<MovedIo>) -> Result<Value, Error> {
    // SAFETY: the caller's promise, and a foreign parcel's bytes have been validated.
    unsafe {
        match parcel.as_foreign() {
            Some(bytes) => build::build(bytes, &[]),
            None => unpack_with(parcel, ios, None),
        }
    }
}

/// Runs the parcel's steps, and shows `finish` the objects that are certainly new. Ruby may jump over
/// `finish`. After an error, each of `ios` has its stream again.
///
/// # Safety
///
/// As for [`unpack`].
pub(super) unsafe fn unpack_with(
    parcel: &Packed,
    ios: Vec<MovedIo>,
    finish: Option<unsafe fn(&[VALUE])>,
) -> Result<Value, Error> {
    // Pinned before the first safepoint, which rules out a list that may need an object of its own.
    let mut few = [raw::NIL; 8];
    let _many = if parcel.references().len() <= few.len() {
        few.iter_mut()
            .zip(parcel.references())
            .for_each(|(slot, object)| *slot = object);
        Roots::default()
    } else {
        // SAFETY: the caller's promise.
        unsafe { Roots::new(parcel.references().collect()) }
    };
    std::hint::black_box(&mut few);
    let mut unpacker = Unpacker {
        stack: Pins::new(),
        objects: parcel.has(REPEATS).then(Pins::new),
        fresh: finish.map(|_| Pins::new()),
        postponed: parcel.has(CYCLIC).then(Postponed::new),
        records: None,
        ios: (!ios.is_empty()).then(|| Arrivals::new(ios)),
    };
    // SAFETY: we have the GVL, the references are pinned, and `protect` lets Ruby raise.
    let value = raw::protect(|| unsafe {
        let value = unpacker.run(parcel.reader())?;
        if let (Some(finish), Some(fresh)) = (finish, &unpacker.fresh) {
            finish(fresh);
        }
        Ok(raw::value(value))
    });
    let value = match (value.and_then(|value| value), &unpacker.ios) {
        (Err(error), Some(ios)) => ios.undo(error),
        (value, _) => value,
    };
    std::hint::black_box(&mut few);
    value
}

/// Its methods need the GVL and the steps as the packer wrote them, and let Ruby raise.
struct Unpacker {
    stack: Pins,
    /// Every object made, if the parcel refers back to any.
    objects: Option<Pins>,
    /// Every object that is certainly new, and some placeholders, if the caller has asked.
    fresh: Option<Pins>,
    /// If the parcel is cyclic.
    postponed: Option<Postponed>,
    /// From the first [`Op::Record`] on.
    records: Option<Records>,
    /// If the parcel has any.
    ios: Option<Arrivals>,
}

impl Unpacker {
    unsafe fn run(&mut self, mut reader: Reader<'_>) -> Result<VALUE, Error> {
        // SAFETY: the caller's promise. Each value goes from Ruby straight onto a pinned list.
        unsafe {
            while let Some((op, number)) = reader.step() {
                let count = number as usize;
                match op {
                    Op::Immediate => self.stack.push(number as VALUE),
                    Op::Reference => self.stack.push(reader.reference(count)),
                    Op::Seen => self
                        .stack
                        .push(self.objects.as_ref().expect("it repeats")[count]),
                    Op::String => {
                        let (text, encoding) =
                            (reader.text(), rb_sys::rb_enc_from_index(number as _));
                        self.made(rb_sys::rb_enc_str_new(
                            text.as_ptr().cast(),
                            text.len() as _,
                            encoding,
                        ));
                    }
                    Op::SetTable => {
                        let (room, entries, bins) = (count, reader.text(), reader.text());
                        self.made(set_table::new_set(Image {
                            room,
                            entries,
                            bins,
                        }))
                    }
                    Op::Set => self.made(version::new_set(count)),
                    Op::Immediates => self.made(new_array(reader.immediates(number))),
                    Op::Array => self.made(rb_sys::rb_ary_new_capa(number as _)),
                    // Unless a part may lead back to it, or the caller wants parents before their parts.
                    Op::Record if self.postponed.is_none() && self.fresh.is_none() => {
                        self.placeholder()
                    }
                    Op::Hash | Op::Record => self.made(version::new_hash(count)),
                    Op::Allocate => self.made(rb_sys::rb_obj_alloc(reader.reference(count))),
                    Op::Placeholder => self.placeholder(),
                    Op::Text => {
                        let (text, string) = (reader.text(), self.top());
                        rb_sys::rb_enc_associate_index(string, number as _);
                        rb_sys::rb_str_cat(string, text.as_ptr().cast(), text.len() as _);
                    }
                    Op::Keywords => raw::pass_as_keywords(self.top()),
                    Op::CompareByIdentity => {
                        _ = call_on_table(self.top(), globals::get().ids.compare_by_identity, &[])
                    }
                    _ => {
                        let first = self.stack.len() - count;
                        let (object, values) = (self.stack[first - 1], &self.stack[first..]);
                        if !self
                            .postponed
                            .as_mut()
                            .is_some_and(|it| it.takes(op, object, values))
                        {
                            self.give(op, first)?;
                        }
                        self.stack.truncate(first);
                    }
                }
            }
            if let Some(postponed) = &mut self.postponed {
                postponed.finish();
            }
        }
        Ok(self.top())
    }

    #[inline]
    fn top(&self) -> VALUE {
        self.stack[self.stack.len() - 1]
    }

    #[inline(always)]
    unsafe fn made(&mut self, object: VALUE) {
        // SAFETY: the caller's promise.
        unsafe {
            self.stack.push(object);
            if let Some(objects) = &mut self.objects {
                objects.push(object);
            }
            if let Some(fresh) = &mut self.fresh {
                fresh.push(object);
            }
        }
    }

    #[inline]
    unsafe fn placeholder(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { self.made(raw::fixnum(self.objects.as_ref().map_or(0, |it| it.len()))) }
    }

    /// Gives `stack[first..]` to the object beneath.
    #[inline]
    unsafe fn give(&mut self, op: Op, first: usize) -> Result<(), Error> {
        // SAFETY: the caller's promise: the object is of the kind that `op` is for.
        unsafe {
            let (object, values, ids) = (
                self.stack[first - 1],
                &self.stack[first..],
                &globals::get().ids,
            );
            match op {
                Op::Elements => _ = rb_sys::rb_ary_cat(object, values.as_ptr(), values.len() as _),
                Op::Pairs if !raw::is_heap(object) => {
                    let hash = self.records.get_or_insert_default().build(values);
                    self.replace(first - 1, hash);
                }
                Op::Pairs | Op::Members => fill(object, values),
                Op::Fields => {
                    for (index, &value) in values.iter().enumerate() {
                        rb_sys::rb_struct_aset(object, raw::fixnum(index), value);
                    }
                }
                Op::Bounds => {
                    _ = call_core(object, rb_sys::rb_cRange, ids.initialize, values);
                }
                Op::Time => time::restore(object, values.try_into().expect("it is a Time's state")),
                Op::Restore => snapshot::restore(object, values[0], values[1]),
                Op::MatchParts => snapshot::adopt_match_parts(object, values),
                Op::Default => _ = rb_sys::rb_hash_set_ifnone(object, values[0]),
                Op::DefaultProc => _ = call_on_table(object, ids.set_default_proc, values),
                Op::Ivars | Op::SoftIvars => {
                    for &[id, value] in values
                        .as_chunks()
                        .0
                        .iter()
                        .filter(|[_, it]| *it != raw::UNDEF)
                    {
                        rb_sys::rb_ivar_set(object, raw::from_fixnum(id) as _, value);
                    }
                }
                // An object that `_load` found, rather than made, may be frozen or an immediate.
                Op::Modules | Op::Freeze
                    if !raw::is_heap(object) || Header::of(object).is_frozen() => {}
                Op::Modules => values
                    .iter()
                    .for_each(|&module| rb_sys::rb_extend_object(object, module)),
                Op::OwnFreeze => own_freeze(object),
                Op::Freeze => _ = rb_sys::rb_obj_freeze(object),
                Op::Receiver => set_receiver(object, values[0]),
                Op::Message => kept_message::keep(raw::value(object), values)?,
                Op::MarshalLoad => _ = call(object, ids.marshal_load, values),
                Op::Load if values[0] == raw::NIL => {
                    self.replace(first - 1, rb_sys::rb_marshal_load(values[1]))
                }
                Op::Load => self.replace(first - 1, call(values[0], ids.load, &values[1..])),
                Op::Io => {
                    let io = self.ios.as_mut().expect("it has IOs").open(values)?;
                    self.replace(first - 1, io);
                }
                _ => unreachable!("`run` handles the steps that pop nothing"),
            }
        }
        Ok(())
    }

    /// Puts `object` in place of the placeholder at `stack[index]`.
    unsafe fn replace(&mut self, index: usize, object: VALUE) {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(objects) = &mut self.objects {
                objects.set(raw::from_fixnum(self.stack[index]), object);
            }
            self.stack.set(index, object);
            // A class's `_load` may return an object that the program already has, as Singleton's
            // does. The opaque kinds are built anew.
            if let Some(fresh) = &mut self.fresh
                && raw::is_heap(object)
                && !is_transparent(Header::of(object).kind())
            {
                fresh.push(object);
            }
        }
    }
}

/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
#[inline(never)]
unsafe fn new_array(mut elements: Immediates<'_>) -> VALUE {
    let mut room = [std::mem::MaybeUninit::uninit(); 256];
    // SAFETY: the caller's promise, and the Array is on our stack.
    unsafe {
        if elements.len() <= room.len() {
            let all = elements.read(&mut room);
            return rb_sys::rb_ary_new_from_values(all.len() as _, all.as_ptr());
        }
        let array = rb_sys::rb_ary_new_capa(elements.len() as _);
        while let some @ [_, ..] = elements.read(&mut room) {
            rb_sys::rb_ary_cat(array, some.as_ptr(), some.len() as _);
        }
        array
    }
}

/// # Safety
///
/// `object` is pinned. The caller has the GVL and lets Ruby raise.
unsafe fn own_freeze(object: VALUE) {
    let freeze = globals::get().ids.freeze;
    // SAFETY: the caller's promise.
    unsafe {
        if raw::is_heap(object) && !Header::of(object).is_frozen() {
            if defines(Header::of(object).class, freeze) {
                call(object, freeze, &[]);
            }
            rb_sys::rb_obj_freeze(object);
        }
    }
}
