//! Turns an object into a parcel.
//!
//! The [`Packer`] walks the object, with a stack of its own, and writes the steps that rebuild it.
//! What it can't copy is a [`Refusal`]. It may import `format`, `object`, `gc` and `vm`.

mod exception;
mod hooks;
mod io;
mod kinds;
mod leaves;
mod limits;
mod message;
mod one_of_a_kind;
mod plan;
mod refusal;
mod seen;
mod unfreeze;

use std::collections::BTreeMap;

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::{VALUE, ruby_value_type};
use smallvec::SmallVec;

use self::{
    exception::Fallback,
    plan::{Plan, REMEMBERED},
    refusal::Refusal,
    seen::Seen,
};
use super::format::{
    CYCLIC, Op, REPEATS, Writer,
    item::{Item, Payload},
};
use crate::ruby::{
    gc::pins::{PinSet, Pins},
    object::shareable::Judge,
    vm::raw,
};

/// What a push does with an IO in its item.
///
/// ```
/// use holdfast::ruby::{Queue, SharedRef, Timeout, Transfer, define_class};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_class(ruby, ruby.class_object(), "Handoff")?.obj_alloc()?;
/// let queue = SharedRef::initialize(ruby, &object, Queue::unbounded())?;
/// let io = ruby.eval("IO.pipe.first")?;
/// assert!(queue.push(ruby, io, Transfer::Copy, Timeout::NONE).is_err());
/// assert!(queue.push(ruby, io, Transfer::Move, Timeout::NONE)?);
/// assert!(io.funcall::<_, _, bool>("closed?", ())?);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transfer {
    /// Refuses it, since an IO can't be copied.
    #[default]
    Copy,
    /// Gives its descriptor to the popper, and closes the sender's object.
    Move,
}

/// What a parcel is packed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Send,
    Store,
    /// Uses a hook only for an object that can't be read without it.
    StoreAsItIs,
    /// Copies frozen objects too, and leaves their copies unfrozen.
    Unfreeze,
}

/// Packs items, and keeps what they refer to pinned until it is dropped. It lives on the stack.
///
/// Its unsafe methods need the GVL and pinned heap objects, and let Ruby raise.
pub(crate) struct Packer {
    transfer: Transfer,
    pub(crate) purpose: Purpose,
    out: Writer,
    /// The objects copied so far, numbered as the unpacker will number them.
    seen: Seen,
    /// The shareable objects that the item refers to.
    references: PinSet,
    /// The references of the items that were packed before it.
    earlier: Pins,
    /// The children of every frame.
    children: Pins,
    frames: SmallVec<[Frame; 8]>,
    /// For open frames inside an exception, where to go back to if the current value is refused.
    fallbacks: Vec<Fallback>,
    /// By number, the objects inside an exception whose copies lack a part, and that part.
    incomplete: BTreeMap<usize, VALUE>,
    judge: Judge,
    /// Whether a Hash or Set that compares by identity has been met.
    has_identity_table: bool,
    /// By class and kind of object.
    plans: SmallVec<[((VALUE, ruby_value_type), Plan); REMEMBERED]>,
    moves: io::Moves,
    /// How many open frames belong to hooks.
    open_hooks: usize,
}

/// Packs `children[first..end]`, then writes `op`. An object's frames run last pushed first.
#[derive(Clone, Copy)]
struct Frame {
    op: Op,
    /// The number of the object that it belongs to.
    owner: usize,
    first: usize,
    next: usize,
    end: usize,
}

impl Packer {
    #[inline]
    pub(crate) fn new(transfer: Transfer) -> Self {
        Self {
            transfer,
            purpose: Purpose::Send,
            out: Writer::new(),
            seen: Seen::new(),
            references: PinSet::new(),
            earlier: Pins::new(),
            children: Pins::new(),
            frames: SmallVec::new(),
            fallbacks: Vec::new(),
            incomplete: BTreeMap::new(),
            judge: Judge::new(),
            has_identity_table: false,
            plans: SmallVec::new(),
            moves: io::Moves::new(),
            open_hooks: 0,
        }
    }

    /// After an error, the packer is good only for dropping.
    pub(crate) fn pack(&mut self, ruby: &Ruby, value: Value) -> Result<Item, Error> {
        let value = value.as_raw();
        if !raw::is_heap(value) {
            return Ok(Item::shared(value));
        }
        // SAFETY: we have the GVL, the value is pinned on our stack, and `protect` lets Ruby raise.
        let copied = raw::protect(|| unsafe {
            for index in 0..self.references.len() {
                self.earlier.push(self.references[index]);
            }
            self.references.truncate(0);
            if self.is_reference(value)? {
                self.references.add(value);
                return Ok(false);
            }
            self.run(ruby, value).map(|()| true)
        })?;
        if !copied.map_err(|refusal| refusal.into_error(ruby, self))? {
            return Ok(Item::shared(value));
        }
        self.seen.truncate(0);
        if !self.incomplete.is_empty() {
            self.incomplete.clear();
        }
        let parcel = self.out.finish(&self.references);
        let ios = self.moves.take()?;
        Ok(match ios.is_empty() {
            true => Payload::Copied(parcel).into(),
            false => Payload::Moved(Box::new((parcel, ios))).into(),
        })
    }

    /// What the last item refers to.
    #[inline]
    pub(crate) fn references(&self) -> &[VALUE] {
        &self.references
    }

    fn object(&self, number: usize) -> VALUE {
        self.seen[number]
    }

    unsafe fn run(&mut self, ruby: &Ruby, root: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe { self.copy(ruby, root)? };
        // SAFETY: the caller's promise.
        while let Some(&frame) = unsafe { self.make_room(0) }.map(|()| self.frames.last())? {
            let Frame {
                op,
                first,
                next,
                end,
                ..
            } = frame;
            // SAFETY: the children are pinned.
            let next = next + unsafe { self.leaves(next..end) };
            if next == end {
                self.close(op, first, end);
                continue;
            }
            self.frames.last_mut().expect("it is still open").next = next + 1;
            let child = self.children[next];
            if !raw::is_heap(child) {
                self.out.step(Op::Immediate, child as _);
                continue;
            }
            if matches!(op, Op::SoftIvars | Op::Receiver) || !self.fallbacks.is_empty() {
                self.set_fallback(op);
            }
            // SAFETY: the child is pinned.
            if let Err(refusal) = unsafe { self.visit(ruby, child) } {
                // SAFETY: the caller's promise.
                unsafe { self.fall_back(ruby, child, refusal) }?;
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.make_room_to_finish() }
    }

    #[inline]
    fn close(&mut self, op: Op, first: usize, end: usize) {
        self.out.step(op, (end - first) as u64);
        self.children.truncate(first);
        self.frames.pop();
        if matches!(op, Op::MarshalLoad | Op::Load) {
            self.open_hooks -= 1;
        }
        self.fallbacks
            .pop_if(|fallback| fallback.frames > self.frames.len());
    }

    #[inline]
    unsafe fn visit(&mut self, ruby: &Ruby, object: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(number) = self.seen.find(object) {
                return self.repeat(object, number);
            }
            if self.is_reference(object)? {
                self.refer(Op::Reference, object);
                return Ok(());
            }
            self.copy_part(ruby, object)
        }
    }

    fn repeat(&mut self, object: VALUE, number: usize) -> Result<(), Refusal> {
        // Owners only grow up the stack, and an object is unfinished while it has a frame.
        let later = self.frames.partition_point(|frame| frame.owner <= number);
        if let Some(frame) = self.frames[..later]
            .last()
            .filter(|frame| frame.owner == number)
        {
            if frame.op == Op::Load {
                return Err(Refusal::Uncopyable(object));
            }
            self.out.set(CYCLIC);
        }
        if !self.incomplete.is_empty() {
            self.repeat_incomplete(number)?;
        }
        self.out.set(REPEATS);
        self.out.step(Op::Seen, number as u64);
        Ok(())
    }

    /// Writes a step whose number is a reference to `object`.
    unsafe fn refer(&mut self, op: Op, object: VALUE) {
        // SAFETY: the caller's promise.
        let index = self
            .references
            .find(object)
            .unwrap_or_else(|| unsafe { self.references.add(object) });
        self.out.step(op, index as u64);
    }

    /// Opens a frame for the children pushed since `first`, for the newest object.
    #[inline]
    fn open(&mut self, op: Op, first: usize) {
        let (owner, end) = (self.seen.len() - 1, self.children.len());
        self.frames.push(Frame {
            op,
            owner,
            first,
            next: first,
            end,
        });
    }

    /// Opens a frame for what `list` pushes, unless that is nothing.
    #[inline]
    fn open_with(&mut self, op: Op, list: impl FnOnce(&mut Pins)) {
        let first = self.children.len();
        list(&mut self.children);
        if self.children.len() > first {
            self.open(op, first);
        }
    }
}
