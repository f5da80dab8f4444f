//! Keeps the message of an exception that computes it from something that its copy lacks.
//!
//! The packer asks the original, and the unpacker the copy. Only a copy that answers otherwise is
//! extended with `Holdfast::KeptMessage`, whose methods give the original's answers.

use std::ffi::CStr;

use magnus::{Error, Module, Ruby, Value, method, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use crate::ruby::vm::{
    call::{call, id},
    globals, raw,
};

/// Each method that is kept, and the variable that has its answer and the message that was given to
/// `new` or `raise` at the time. With no @, Ruby code can neither read nor set it.
const KEPT: [(&CStr, &CStr); 2] = [
    (c"to_s", c"holdfast_to_s"),
    (c"message", c"holdfast_message"),
];

pub(super) fn install(ruby: &Ruby) -> Result<(), Error> {
    let holdfast = ruby.define_module("Holdfast")?;
    if holdfast.funcall("const_defined?", ("KeptMessage", false))? {
        return Ok(());
    }
    let module = holdfast.define_module("KeptMessage")?;
    module.define_method("to_s", method!(|it| answer(it, KEPT[0].1), 0))?;
    module.define_method("message", method!(|it| answer(it, KEPT[1].1), 0))?;
    holdfast.funcall::<_, _, Value>("private_constant", ("KeptMessage",))?;
    Ok(())
}

fn answer(exception: Value, variable: &CStr) -> Result<Value, Error> {
    let exception = exception.as_raw();
    // SAFETY: we are the running method, and `protect` lets Ruby raise.
    raw::protect(|| unsafe {
        let kept = rb_sys::rb_check_array_type(rb_sys::rb_attr_get(exception, id(variable)));
        let given = rb_sys::rb_attr_get(exception, globals::get().ids.mesg);
        // `raise error, "text"` clones the error, and must replace the answer.
        let holds = kept != raw::NIL
            && raw::is_truthy(rb_sys::rb_equal(rb_sys::rb_ary_entry(kept, 1), given));
        raw::value(match holds {
            true => rb_sys::rb_ary_entry(kept, 0),
            false => rb_sys::rb_call_super(0, std::ptr::null()),
        })
    })
}

/// Asks each of the methods, and gives nil for one that Ruby itself defines or that fails.
pub(crate) fn ask(ruby: &Ruby, exception: Value) -> Result<[VALUE; 2], Error> {
    let [to_s, message] = KEPT.map(|(method, _)| method);
    Ok([
        ask_one(ruby, exception, to_s, false)?,
        ask_one(ruby, exception, message, false)?,
    ])
}

fn ask_one(
    ruby: &Ruby,
    exception: Value,
    method: &CStr,
    even_if_core: bool,
) -> Result<VALUE, Error> {
    let exception = exception.as_raw();
    // SAFETY: the exception is live, we have the GVL, and `protect` lets Ruby raise.
    let asked = raw::protect(|| unsafe {
        let class = raw::Header::of(exception).class;
        if !even_if_core && rb_sys::rb_method_basic_definition_p(class, id(method)) != 0 {
            return raw::NIL;
        }
        match rb_sys::rb_check_string_type(call(exception, id(method), &[])) {
            raw::NIL => raw::NIL,
            // A plain String, which can always be copied.
            text => rb_sys::rb_str_resurrect(text),
        }
    });
    match asked {
        Err(error) if error.is_kind_of(ruby.exception_standard_error()) => Ok(raw::NIL),
        asked => asked,
    }
}

/// Makes `copy` give the `answers` that its original gave to [`ask`].
pub(crate) fn keep(copy: Value, answers: &[VALUE]) -> Result<(), Error> {
    let ruby = Ruby::get_with(copy);
    for ((method, variable), &answer) in KEPT
        .into_iter()
        .zip(answers)
        .filter(|(_, it)| **it != raw::NIL)
    {
        let own = ask_one(&ruby, copy, method, true)?;
        // SAFETY: all are live, we have the GVL, and `protect` lets Ruby raise.
        raw::protect(|| unsafe {
            if raw::is_truthy(rb_sys::rb_str_equal(answer, own)) {
                return;
            }
            let kept = [
                answer,
                rb_sys::rb_attr_get(copy.as_raw(), globals::get().ids.mesg),
            ];
            let kept = rb_sys::rb_obj_freeze(rb_sys::rb_ary_new_from_values(2, kept.as_ptr()));
            rb_sys::rb_ivar_set(copy.as_raw(), id(variable), kept);
            rb_sys::rb_extend_object(
                copy.as_raw(),
                rb_sys::rb_path2class(c"Holdfast::KeptMessage".as_ptr()),
            );
        })?;
    }
    Ok(())
}
