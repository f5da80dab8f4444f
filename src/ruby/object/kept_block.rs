//! A block that a container keeps, and that any Ractor may call.
//!
//! This serves other gems, which may not have the holdfast gem. That gem shares its own blocks in
//! `kept_block.rb`, which remembers its checks and gives advice for each of its classes.

use magnus::{
    Error, ExceptionClass, Module, RArray, RClass, RHash, Ruby, Symbol, Value, block::Proc,
    rb_sys::AsRawValue, value::ReprValue,
};

use super::shareable::is_shareable;
use crate::ruby::vm::{raw, version::HAS_SHAREABLE_PROC};

/// A shareable copy of `block`, which is left as it was.
///
/// What the block captures must be shareable already. A shareable `self` is kept. Any other becomes
/// nil from Ruby 4.0, unless the block uses its instance variables. That is a `Ractor::IsolationError`,
/// as is any such `self` before 4.0.
pub(crate) fn shareable_block(ruby: &Ruby, block: Proc) -> Result<Proc, Error> {
    if raw::is_known_shareable(block.as_value()) {
        return Ok(block);
    }
    let ractor: RClass = ruby.class_object().const_get("Ractor")?;
    let isolation: ExceptionClass = ractor.const_get("IsolationError")?;
    // Before 4.0, Ruby would share such a Proc unchecked, whatever it leads to.
    let Some(code) = code_of(ruby, block)? else {
        let message =
            "can't share a Proc made from a Method, a Symbol or other Procs; write a block";
        return Err(Error::new(isolation, message));
    };
    let binding: Value = block.funcall("binding", ())?;
    let receiver: Value = binding.funcall("receiver", ())?;
    let keeps_self = is_shareable(receiver)?;
    if HAS_SHAREABLE_PROC {
        if !keeps_self && let Some(name) = variable_used_by(code.funcall("to_a", ())?)? {
            let message = format!(
                "can't share a block that uses {name}, since its self ({}) is unshareable; give it \
                 a shareable copy in a local variable",
                raw::class_name(receiver)
            );
            return Err(Error::new(isolation, message));
        }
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

fn code_of(ruby: &Ruby, block: Proc) -> Result<Option<Value>, Error> {
    let vm: RClass = ruby.class_object().const_get("RubyVM")?;
    let code: RClass = vm.const_get("InstructionSequence")?;
    code.funcall("of", (block,))
}

/// An instance variable that a block, or one inside it, uses. `code` is its `InstructionSequence#to_a`.
fn variable_used_by(code: RArray) -> Result<Option<Symbol>, Error> {
    let (handlers, instructions): (RArray, RArray) = (code.entry(-2)?, code.entry(-1)?);
    for row in handlers
        .into_iter()
        .chain(instructions)
        .filter_map(RArray::from_value)
    {
        let inner: Option<RArray> = match &*row.entry::<Symbol>(0)?.name()? {
            "getinstancevariable" | "setinstancevariable" => return row.entry(1),
            "rescue" | "ensure" | "once" => row.entry(1)?,
            "send" if !may_change_self(row.entry(1)?)? => row.entry(2)?,
            _ => None,
        };
        if let Some(name) = inner.map_or(Ok(None), variable_used_by)? {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// Whether the block of `call` may run with another `self`, as those of `class_eval` and `Class.new` do.
fn may_change_self(call: RHash) -> Result<bool, Error> {
    let name = call
        .fetch::<_, Symbol>(Ruby::get_with(call).to_symbol("mid"))?
        .name()?;
    Ok(name == "new"
        || name.starts_with("define")
        || name.ends_with("_eval")
        || name.ends_with("_exec"))
}
