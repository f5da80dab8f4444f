//! A block that a container keeps, and that any Ractor may call.

use magnus::{
    Error, ExceptionClass, Module, RClass, Ruby, Value, block::Proc, rb_sys::AsRawValue,
    value::ReprValue,
};

use super::{parcel, raw};

/// A shareable copy of `block`, which is left as it was.
///
/// What the block captures must be shareable already. A shareable `self` is kept. Any other becomes
/// nil from Ruby 4.0, and is a `Ractor::IsolationError` before.
pub fn shareable_block(ruby: &Ruby, block: Proc) -> Result<Proc, Error> {
    if raw::is_known_shareable(block.as_value()) {
        return Ok(block);
    }
    let ractor: RClass = ruby.class_object().const_get("Ractor")?;
    let isolation: ExceptionClass = ractor.const_get("IsolationError")?;
    // Ruby would share a Method's Proc unchecked, whatever it leads to.
    let location: Value = block.funcall("source_location", ())?;
    let binding = block.funcall::<_, _, Value>("binding", ());
    let receiver: Value = match binding {
        Ok(binding) if !location.is_nil() && !is_from_method(block)? => {
            binding.funcall("receiver", ())?
        }
        Err(error) if !error.is_kind_of(ruby.exception_arg_error()) => return Err(error),
        _ => {
            let message = "can't share a Proc made from a Method or a Symbol; write a block";
            return Err(Error::new(isolation, message));
        }
    };
    let keeps_self = parcel::is_shareable(receiver)?;
    if cfg!(ruby_gte_4_0) {
        let receiver = keeps_self.then_some(receiver);
        let keywords = magnus::kwargs!(ruby, "self" => receiver);
        return ractor.funcall_with_block("shareable_proc", (keywords,), block);
    }
    if !keeps_self {
        let message = format!(
            "can't share a block whose self is an unshareable {}; before Ruby 4.0, write it in a \
             class or module, or inside nil.instance_exec {{ }}",
            parcel::class_name(receiver)
        );
        return Err(Error::new(isolation, message));
    }
    let copy: Proc = block.funcall("dup", ())?;
    // SAFETY: the copy is live and we have the GVL.
    raw::protect(|| unsafe { rb_sys::rb_ractor_make_shareable(copy.as_raw()) })?;
    Ok(copy)
}

/// Ruby tells only through `inspect`.
fn is_from_method(block: Proc) -> Result<bool, Error> {
    let description: magnus::RString = block.funcall("inspect", ())?;
    // SAFETY: the bytes are read before any other Ruby call.
    Ok(unsafe { description.as_slice() }.ends_with(b" from method>"))
}
