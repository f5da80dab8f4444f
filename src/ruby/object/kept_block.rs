//! A block that a container keeps, and that any Ractor may call.

use magnus::{
    Error, ExceptionClass, Module, RArray, RClass, Ruby, Value, block::Proc, rb_sys::AsRawValue,
    value::ReprValue,
};

use super::shareable::is_shareable;
use crate::ruby::vm::{raw, version::HAS_SHAREABLE_PROC};

/// A shareable copy of `block`, which is left as it was.
///
/// What the block captures must be shareable already. A shareable `self` is kept. Any other becomes
/// nil from Ruby 4.0, and is a `Ractor::IsolationError` before.
pub(crate) fn shareable_block(ruby: &Ruby, block: Proc) -> Result<Proc, Error> {
    if raw::is_known_shareable(block.as_value()) {
        return Ok(block);
    }
    let ractor: RClass = ruby.class_object().const_get("Ractor")?;
    let isolation: ExceptionClass = ractor.const_get("IsolationError")?;
    // Before 4.0, Ruby would share such a Proc unchecked, whatever it leads to.
    if !is_written_in_ruby(ruby, block)? {
        let message =
            "can't share a Proc made from a Method, a Symbol or other Procs; write a block";
        return Err(Error::new(isolation, message));
    }
    let binding: Value = block.funcall("binding", ())?;
    let receiver: Value = binding.funcall("receiver", ())?;
    let keeps_self = is_shareable(receiver)?;
    if HAS_SHAREABLE_PROC {
        // Ruby is about to flag those that the block captures, and the judge has to see them first.
        for name in binding.funcall::<_, _, RArray>("local_variables", ())? {
            is_shareable(binding.funcall("local_variable_get", (name,))?)?;
        }
        let receiver = keeps_self.then_some(receiver);
        let keywords = magnus::kwargs!(ruby, "self" => receiver);
        return ractor.funcall_with_block("shareable_proc", (keywords,), block);
    }
    if !keeps_self {
        let message = format!(
            "can't share a block whose self is an unshareable {}; before Ruby 4.0, write it in a \
             class or module, or inside nil.instance_exec {{ }}",
            raw::class_name(receiver)
        );
        return Err(Error::new(isolation, message));
    }
    let copy: Proc = block.funcall("dup", ())?;
    // SAFETY: the copy is live and we have the GVL.
    raw::protect(|| unsafe { rb_sys::rb_ractor_make_shareable(copy.as_raw()) })?;
    Ok(copy)
}

fn is_written_in_ruby(ruby: &Ruby, block: Proc) -> Result<bool, Error> {
    let vm: RClass = ruby.class_object().const_get("RubyVM")?;
    let code: RClass = vm.const_get("InstructionSequence")?;
    Ok(!code.funcall::<_, _, Value>("of", (block,))?.is_nil())
}
