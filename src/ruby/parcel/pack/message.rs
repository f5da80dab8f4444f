//! Says what couldn't be copied, and where in the item it sits.

use magnus::{Error, Ruby, error::ErrorType};
use rb_sys::{VALUE, ruby_value_type::*};

use super::{Frame, Packer, Purpose, hooks::MAX_NESTED_HOOKS, limits::MAX_BYTES, refusal::Refusal};
use crate::ruby::{
    parcel::format::Op,
    vm::raw::{self, class_name},
};

/// How many steps of a path are shown at each end.
const SHOWN: usize = 8;

impl Refusal {
    pub(super) fn into_error(self, ruby: &Ruby, packer: &Packer) -> Error {
        let is_sent = packer.purpose == Purpose::Send;
        let (destination, another) = match is_sent {
            true => ("to another Ractor", "send a Symbol or a shareable object"),
            false => ("to store it", "store a Symbol or a shareable object"),
        };
        let (object, advice) = match self {
            Self::Uncopyable(object) => (object, another.into()),
            Self::Io(object, _) if !is_sent => (object, "an IO has one owner".into()),
            Self::OneOfAKind(object) => (
                object,
                "there can be only one; store a Symbol that stands for it".into(),
            ),
            Self::SingletonMethods(object) => (object, "it has singleton methods".into()),
            Self::Io(object, advice) => (object, advice.into()),
            Self::EndlessHooks => {
                let message =
                    format!("can't copy more than {MAX_NESTED_HOOKS} nested Marshal hooks");
                return Error::new(ruby.exception_arg_error(), message);
            }
            Self::TooLarge => {
                let message = format!(
                    "can't copy more than {} GiB at once; use Ractor.make_shareable on the large parts",
                    MAX_BYTES >> 30
                );
                return Error::new(ruby.exception_arg_error(), message);
            }
            Self::Raised(object, error) => match error.error_type() {
                ErrorType::Exception(cause) if error.is_kind_of(ruby.exception_type_error()) => {
                    (object, format!("{another} ({cause})"))
                }
                _ => return error,
            },
        };
        // SAFETY: the packer pins the object.
        let class = class_name(unsafe { raw::value(object) });
        match path(packer) {
            Ok(path) => {
                let place = if path.is_empty() {
                    path
                } else {
                    format!(" at {path}")
                };
                let message = format!("can't copy {class}{place} {destination}; {advice}");
                Error::new(ruby.exception_type_error(), message)
            }
            Err(error) => error,
        }
    }
}

fn path(packer: &Packer) -> Result<String, Error> {
    let started: Vec<_> = packer
        .frames
        .iter()
        .filter(|frame| frame.next > frame.first)
        .collect();
    let mut path = String::new();
    for (depth, frame) in started.iter().enumerate() {
        if depth < SHOWN || depth + SHOWN >= started.len() {
            path += &step(packer, frame)?;
        } else if depth == SHOWN {
            path += "...";
        }
    }
    Ok(path)
}

/// How to get from the frame's object to its current child.
fn step(packer: &Packer, frame: &Frame) -> Result<String, Error> {
    let index = frame.next - 1 - frame.first;
    let before = || packer.children[frame.next - 2];
    Ok(match frame.op {
        Op::Elements => format!("[{index}]"),
        Op::Pairs if index.is_multiple_of(2) => format!(".keys[{}]", index / 2),
        Op::Pairs => format!("[{}]", describe_key(before())?),
        Op::Members => format!(".to_a[{index}]"),
        Op::Bounds => if index == 0 { ".begin" } else { ".end" }.into(),
        // Its other parts are numbers.
        Op::Time => ".zone".into(),
        Op::MatchParts => if index == 0 { ".string" } else { ".regexp" }.into(),
        Op::Default => ".default".into(),
        Op::DefaultProc => ".default_proc".into(),
        Op::MarshalLoad => ".marshal_dump".into(),
        Op::Fields => format!(
            ".{}",
            // SAFETY: the object is a pinned Struct, and has a member for each field.
            text(|| unsafe {
                let members = rb_sys::rb_struct_members(packer.object(frame.owner));
                rb_sys::rb_sym2str(rb_sys::rb_ary_entry(members, index as _))
            })?
        ),
        Op::Ivars | Op::SoftIvars => {
            format!(
                ".{}",
                // SAFETY: only IDs that have a name are listed.
                text(|| unsafe { rb_sys::rb_id2str(raw::from_fixnum(before()) as _) })?
            )
        }
        _ => String::new(),
    })
}

/// Only simple keys are inspected: another's `inspect` could raise, or be huge.
fn describe_key(key: VALUE) -> Result<String, Error> {
    // SAFETY: the packer pins the key.
    unsafe {
        match raw::is_heap(key).then(|| raw::Header::of(key).kind()) {
            None | Some(RUBY_T_SYMBOL | RUBY_T_FLOAT) => text(|| rb_sys::rb_inspect(key)),
            Some(RUBY_T_STRING) => {
                text(|| rb_sys::rb_str_inspect(rb_sys::rb_str_substr(key, 0, 40)))
            }
            Some(_) => Ok(format!("#<{}>", class_name(raw::value(key)))),
        }
    }
}

/// The text of the String that `make` returns.
fn text(make: impl FnOnce() -> VALUE) -> Result<String, Error> {
    let string = raw::protect(make)?;
    // SAFETY: the String is live, and its bytes are copied before any safepoint.
    Ok(String::from_utf8_lossy(unsafe { raw::string_bytes(string) }).into())
}
