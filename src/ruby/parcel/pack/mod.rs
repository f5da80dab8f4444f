//! Walks an object, with a stack of its own, and writes the steps that rebuild it.

use std::os::fd::OwnedFd;

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;
use smallvec::SmallVec;

use super::{
    Transfer,
    format::{CYCLIC, Op, REPEATS, Writer},
    frozen::Purpose,
    refusal::Refusal,
    room::STEPS,
    shareable::Judge,
};
use crate::ruby::{
    item::{Contents, Item},
    pins::{PinSet, Pins},
    raw,
};

/// Packs items, and keeps what they refer to pinned until it is dropped. It lives on the stack.
///
/// Its unsafe methods need the GVL and pinned heap objects, and let Ruby raise.
pub(in crate::ruby) struct Packer {
    pub(super) transfer: Transfer,
    pub(super) purpose: Purpose,
    pub(super) out: Writer,
    /// The objects copied so far, numbered as the unpacker will number them.
    pub(super) seen: PinSet,
    /// The shareable objects that the item refers to.
    references: PinSet,
    /// The references of the items that were packed before it.
    earlier: Pins,
    /// The children of every frame.
    pub(super) children: Pins,
    pub(super) frames: SmallVec<[Frame; 8]>,
    /// For each open frame of an exception, where to go back to if its current value is refused.
    pub(super) fallbacks: Vec<Fallback>,
    judge: Judge,
    /// The IOs being moved, and a duplicate of each one's descriptor.
    pub(super) ios: Pins,
    pub(super) descriptors: Vec<OwnedFd>,
    /// How many open frames belong to hooks.
    pub(super) open_hooks: usize,
}

/// Packs `children[first..end]`, then writes `op`. An object's frames run last pushed first.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) op: Op,
    /// The number of the object that it belongs to.
    pub(super) owner: usize,
    pub(super) first: usize,
    pub(super) next: usize,
    end: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Fallback {
    frames: usize,
    written: usize,
    seen: usize,
    open_hooks: usize,
}

impl Packer {
    #[inline]
    pub(in crate::ruby) fn new(transfer: Transfer) -> Self {
        Self {
            transfer,
            purpose: Purpose::Send,
            out: Writer::new(),
            seen: PinSet::new(),
            references: PinSet::new(),
            earlier: Pins::new(),
            children: Pins::new(),
            frames: SmallVec::new(),
            fallbacks: Vec::new(),
            judge: Judge::new(),
            ios: Pins::new(),
            descriptors: Vec::new(),
            open_hooks: 0,
        }
    }

    /// After an error, the packer is good only for dropping.
    pub(in crate::ruby) fn pack(&mut self, ruby: &Ruby, value: Value) -> Result<Item, Error> {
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
            if self.judge.is_shareable(value) {
                self.references.add(value);
                return Ok(false);
            }
            self.run(ruby, value).map(|()| true)
        })?;
        if !copied.map_err(|refusal| refusal.into_error(ruby, self))? {
            return Ok(Item::shared(value));
        }
        self.seen.truncate(0);
        let parcel = self.out.finish(&self.references);
        Ok(match self.descriptors.is_empty() {
            true => Contents::Copied(parcel).into(),
            false => {
                Contents::Moved(Box::new((parcel, std::mem::take(&mut self.descriptors)))).into()
            }
        })
    }

    /// What the last item refers to.
    #[inline]
    pub(in crate::ruby) fn references(&self) -> &[VALUE] {
        &self.references
    }

    pub(super) fn object(&self, number: usize) -> VALUE {
        self.seen[number]
    }

    unsafe fn run(&mut self, ruby: &Ruby, root: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe { self.copy(ruby, root)? };
        // SAFETY: the caller's promise.
        while let Some(frame) = unsafe { self.make_room(0) }.map(|()| self.frames.last_mut())? {
            let Frame {
                op,
                first,
                next,
                end,
                ..
            } = *frame;
            let next = next + self.out.immediates(&self.children[next..end], STEPS);
            if next == end {
                self.close(op, first, end);
                continue;
            }
            frame.next = next + 1;
            let child = self.children[next];
            if !raw::is_heap(child) {
                self.out.step(Op::Immediate, child as _);
                continue;
            }
            if matches!(op, Op::SoftIvars | Op::Receiver) {
                self.set_fallback();
            }
            // SAFETY: the child is pinned.
            if let Err(refusal) = unsafe { self.visit(ruby, child) } {
                self.fall_back(ruby, refusal)?;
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

    fn set_fallback(&mut self) {
        let (frames, written, seen) = (self.frames.len(), self.out.len(), self.seen.len());
        self.fallbacks.pop_if(|fallback| fallback.frames == frames);
        self.fallbacks.push(Fallback {
            frames,
            written,
            seen,
            open_hooks: self.open_hooks,
        });
    }

    /// Leaves out the exception's field that the refused object is in, if it is in one.
    #[cold]
    fn fall_back(&mut self, ruby: &Ruby, refusal: Refusal) -> Result<(), Refusal> {
        let Some(&fallback) = self
            .fallbacks
            .last()
            .filter(|_| refusal.is_the_objects(ruby))
        else {
            return Err(refusal);
        };
        self.frames.truncate(fallback.frames);
        self.children.truncate(self.frames[fallback.frames - 1].end);
        self.out.truncate(fallback.written);
        self.seen.truncate(fallback.seen);
        self.open_hooks = fallback.open_hooks;
        self.out.step(Op::Immediate, raw::UNDEF as _);
        Ok(())
    }

    #[inline]
    unsafe fn visit(&mut self, ruby: &Ruby, object: VALUE) -> Result<(), Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(number) = self.seen.find(object) {
                return self.repeat(object, number);
            }
            if self.judge.is_shareable(object) {
                self.refer(Op::Reference, object);
                return Ok(());
            }
            self.copy(ruby, object)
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
        self.out.set(REPEATS);
        self.out.step(Op::Seen, number as u64);
        Ok(())
    }

    /// Writes a step whose number is a reference to `object`.
    pub(super) unsafe fn refer(&mut self, op: Op, object: VALUE) {
        // SAFETY: the caller's promise.
        let index = self
            .references
            .find(object)
            .unwrap_or_else(|| unsafe { self.references.add(object) });
        self.out.step(op, index as u64);
    }

    /// Opens a frame for the children pushed since `first`, for the newest object.
    #[inline]
    pub(super) fn open(&mut self, op: Op, first: usize) {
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
    pub(super) fn open_with(&mut self, op: Op, list: impl FnOnce(&mut Pins)) {
        let first = self.children.len();
        list(&mut self.children);
        if self.children.len() > first {
            self.open(op, first);
        }
    }
}
