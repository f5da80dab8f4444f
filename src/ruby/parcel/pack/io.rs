//! Moves an IO. No C call gives one to another Ractor, so the parcel takes a duplicate of its
//! descriptor and a note of its state. The sender's object is closed only once the push is done.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{Packer, Transfer, refusal::Refusal};
use crate::ruby::{
    object::{
        children,
        io::{duplicate, read_state},
    },
    parcel::format::Op,
    vm::{call::uninterrupted, raw},
};

impl Packer {
    /// # Safety
    ///
    /// As for the packer's other methods; `io` is an IO.
    pub(super) unsafe fn io(
        &mut self,
        ruby: &Ruby,
        io: VALUE,
        class: VALUE,
    ) -> Result<(), Refusal> {
        // An IO that an exception happens to refer to was never meant to be moved.
        if self.transfer != Transfer::Move || !self.fallbacks.is_empty() {
            return Err(Refusal::UnmovedIo(io));
        }
        let raised = |error| Refusal::Raised(io, error);
        // SAFETY: the caller's promise.
        let object = unsafe { raw::value(io) };
        // This also raises for an IO that is closed.
        if !object
            .funcall::<_, _, Value>("pid", ())
            .map_err(raised)?
            .is_nil()
        {
            return Err(Refusal::ChildProcess(io));
        }
        let state = read_state(ruby, object).map_err(raised)?;
        let index = raw::fixnum(self.descriptors.len());
        self.descriptors.push(duplicate(object).map_err(raised)?);
        self.out.step(Op::Placeholder, 0);
        // SAFETY: the caller's promise, and `state` is on our stack.
        unsafe {
            self.ios.push(io);
            self.open_with(Op::Ivars, |out| children::ivars(io, out));
            self.open_with(Op::Io, |out| {
                [class, index, state.as_raw()]
                    .into_iter()
                    .for_each(|it| out.push(it))
            });
        }
        Ok(())
    }

    /// Closes the sender's objects. Call it once their item is in the container.
    #[inline]
    pub(crate) fn close_moved(&self) -> Result<(), Error> {
        if self.ios.is_empty() {
            return Ok(());
        }
        // Closing counts as blocking, and a push that has inserted its item must return normally.
        uninterrupted(&mut || {
            for &io in self.ios.iter() {
                // SAFETY: we have the GVL, and each is a pinned IO.
                unsafe { rb_sys::rb_io_close(io) };
            }
        })
    }
}
