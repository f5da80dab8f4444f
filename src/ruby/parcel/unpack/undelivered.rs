//! An item that couldn't be rebuilt, as the `parcel` of the error that said so.
//!
//! A `Holdfast::Parcel` owns the item, and is shareable. So any push takes it by reference, and it
//! turns into its item when it is what a pop would return.
//!
//! Each gem has its own copy of the crate, and a parcel may go from the queue of one to that of
//! another. They share the classes, and reach an item only through the function in [`OPENER`].

use std::{
    ffi::c_void,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use magnus::{
    Class, Error, Exception, ExceptionClass, Module, Object, RArray, RClass, RModule, Ruby,
    TryConvert, Value, error::ErrorType, function, kwargs, method, rb_sys::AsRawValue,
    value::ReprValue,
};
use rb_sys::{VALUE, rbimpl_typeddata_flags::*};

use crate::{
    cc::without_assist,
    ruby::{
        gc::{hidden::DataType, mark::Marker},
        parcel::format::item::{self, Item},
        vm::{
            call::id,
            raw::{self, Header},
        },
    },
};

// Instance variables with no @, which Ruby code can neither read nor set.
/// A parcel's: the address of an [`Opener`].
const OPENER: &std::ffi::CStr = c"holdfast_opener";
/// A parcel's: true if its item holds a moved IO.
const HAS_MOVED_IO: &std::ffi::CStr = c"holdfast_has_moved_io";
/// An error's: a `Parcel::Holder`.
const HOLDER: &std::ffi::CStr = c"holdfast_parcel";

/// Rebuilds the item of a parcel that the same copy of the crate made. It may raise.
type Opener = unsafe extern "C" fn(VALUE) -> VALUE;

/// `Holdfast::Parcel`, which is pinned. Relaxed: it is set at load.
static CLASS: AtomicU64 = AtomicU64::new(raw::NIL);

static TYPE: DataType = {
    unsafe extern "C" fn mark(item: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `wrap` set.
        Marker::run(|marker| unsafe { &*item.cast::<Item>() }.list_refs(&mut marker.refs));
    }
    unsafe extern "C" fn free(item: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `wrap` set, once.
        without_assist(|| drop(unsafe { Box::from_raw(item.cast::<Item>()) }));
    }
    let flags = RUBY_TYPED_FREE_IMMEDIATELY as VALUE
        | RUBY_TYPED_WB_PROTECTED as VALUE
        | RUBY_TYPED_FROZEN_SHAREABLE as VALUE;
    DataType::new(c"holdfast/parcel", flags).with(mark, free, None)
};

pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    let holdfast = ruby.define_module("Holdfast")?;
    let is_first = !holdfast.funcall::<_, _, bool>("const_defined?", ("Parcel", false))?;
    let class = holdfast.define_class("Parcel", ruby.class_object())?;
    // SAFETY: the class is live. This pins it for good, since we keep its address.
    unsafe { rb_sys::rb_gc_register_mark_object(class.as_raw()) };
    CLASS.store(class.as_raw(), Relaxed);
    if !is_first {
        return Ok(());
    }
    class.undef_default_alloc_func();
    class.define_method("inspect", method!(|_: Value| "#<Holdfast::Parcel>", 0))?;
    // An Array of one parcel, which `Marshal` turns into nil: an error is often sent to another process.
    let holder = class.define_class("Holder", ruby.class_array())?;
    holder.define_private_method("_dump", method!(|_: Value, _: Value| "", 1))?;
    holder.define_singleton_method("_load", function!(|_: Value| (), 1))?;
    (class.define_module("Error")?).define_method("parcel", method!(parcel_of, 0))?;
    holdfast.funcall::<_, _, Value>("private_constant", ("Parcel",))?;
    Ok(())
}

fn parcel_of(error: Value) -> Result<Option<Value>, Error> {
    // SAFETY: the error is live, and we have the GVL.
    let holder = unsafe { raw::value(rb_sys::rb_attr_get(error.as_raw(), id(HOLDER))) };
    RArray::from_value(holder).map(|it| it.entry(0)).transpose()
}

/// # Safety
///
/// `value` is live.
#[inline]
pub(crate) unsafe fn is_parcel(value: VALUE) -> bool {
    // SAFETY: the caller's promise.
    raw::is_heap(value) && unsafe { Header::of(value) }.class == CLASS.load(Relaxed)
}

/// The item of `value`, if that is a parcel that this copy of the crate made.
///
/// # Safety
///
/// `value` is pinned for as long as the item is used.
pub(crate) unsafe fn item_of<'parcel>(value: VALUE) -> Option<&'parcel Item> {
    // SAFETY: the caller's promise; `wrap` set the pointer, and the item never changes.
    unsafe { raw::has_data_type(value, TYPE.get()).then(|| &*(*raw::data_pointer(value)).cast()) }
}

/// Whether `value` is a parcel whose item can be rebuilt only once.
///
/// # Safety
///
/// `value` is live, and the caller has the GVL.
#[inline]
pub(super) unsafe fn has_moved_io(value: VALUE) -> bool {
    // SAFETY: the caller's promise.
    unsafe { is_parcel(value) && rb_sys::rb_attr_get(value, id(HAS_MOVED_IO)) == raw::TRUE }
}

/// Rebuilds the item of `parcel`, which stays as it is.
///
/// # Safety
///
/// It [is a parcel](is_parcel).
#[cold]
pub(super) unsafe fn open(parcel: Value) -> Result<Value, Error> {
    let _alive = raw::KeepAlive(parcel);
    // SAFETY: the class has no allocator, so `wrap` made the object and set the address.
    raw::protect(|| unsafe {
        let address = raw::from_fixnum(rb_sys::rb_attr_get(parcel.as_raw(), id(OPENER)));
        let opener =
            std::mem::transmute::<*const (), Opener>(std::ptr::with_exposed_provenance(address));
        raw::value(opener(parcel.as_raw()))
    })
}

unsafe extern "C" fn opener(parcel: VALUE) -> VALUE {
    // SAFETY: `open` passes one of our parcels, which it pins and which marks the item's references. It lets us raise.
    unsafe {
        let rebuilt = (item_of(parcel).expect("it is ours")).rebuild(&Ruby::get_unchecked());
        rebuilt.map_or_else(|error| raw::propagate(error), |value| value.as_raw())
    }
}

/// Whether `error` says that the caller is to stop, and nothing about the item: a throw, a kill, a
/// signal, an exit, or the exceptions of their own with which `Timeout` and schedulers unwind.
pub(crate) fn is_interrupt(ruby: &Ruby, error: &Error) -> bool {
    let failures: [ExceptionClass; 5] = [
        ruby.exception_standard_error(),
        ruby.exception_script_error(),
        ruby.exception_no_mem_error(),
        ruby.exception_sys_stack_error(),
        ruby.exception_security_error(),
    ];
    match error.error_type() {
        ErrorType::Exception(it) if it.class().as_raw() == ruby.exception_exception().as_raw() => {
            false
        }
        _ => !failures.into_iter().any(|class| error.is_kind_of(class)),
    }
}

/// Gives `item` to the exception in `error`. Either way it returns the error to raise: `Err` if that is no
/// exception, or if it is a new one that has no parcel.
///
/// # Safety
///
/// The item's references are live: no safepoint has passed since they were last marked or pinned.
#[cold]
pub(crate) unsafe fn attach(ruby: &Ruby, error: Error, item: &Item) -> Result<Error, Error> {
    // SAFETY: the caller's promise.
    let _roots = unsafe { item::root([item]) };
    let exception = match error.error_type() {
        ErrorType::Jump(_) => return Err(error),
        ErrorType::Exception(exception) => Ok(*exception),
        ErrorType::Error(class, message) => class.new_instance((message.as_ref(),)),
    };
    // SAFETY: the references are rooted.
    Ok(unsafe { with_parcel(ruby, exception?, item) }?.into())
}

unsafe fn with_parcel(ruby: &Ruby, raised: Exception, item: &Item) -> Result<Exception, Error> {
    let mut exception = raised;
    let has_another = parcel_of(raised.as_value())?.is_some();
    if has_another || raised.is_frozen() {
        exception = raised.funcall("clone", (kwargs!(ruby, "freeze" => false),))?;
    }
    // SAFETY: `install` has pinned the class.
    let class = RClass::try_convert(unsafe { raw::value(CLASS.load(Relaxed)) })?;
    let (holder, module): (RClass, RModule) =
        (class.const_get("Holder")?, class.const_get("Error")?);
    // SAFETY: the caller's promise. We have the GVL, and `protect` lets Ruby raise.
    raw::protect(|| unsafe {
        let holder = rb_sys::rb_ary_push(rb_sys::rb_obj_alloc(holder.as_raw()), wrap(item));
        rb_sys::rb_extend_object(exception.as_raw(), module.as_raw());
        if has_another {
            // A hook that pops has failed in turn, and that item mustn't be lost either.
            rb_sys::rb_ivar_set(exception.as_raw(), id(c"cause"), raised.as_raw());
        }
        rb_sys::rb_ivar_set(
            exception.as_raw(),
            id(HOLDER),
            rb_sys::rb_obj_freeze(holder),
        );
        exception
    })
}

/// # Safety
///
/// The item's references are rooted. The caller has the GVL and lets Ruby raise.
unsafe fn wrap(item: &Item) -> VALUE {
    // SAFETY: the caller's promise. Ruby skips the callbacks while the pointer is null.
    unsafe {
        if let Some(parcel) = item.as_reference().filter(|&it| is_parcel(it)) {
            return parcel;
        }
        let parcel = rb_sys::rb_data_typed_object_wrap(
            CLASS.load(Relaxed),
            std::ptr::null_mut(),
            TYPE.get(),
        );
        let address = (opener as Opener as *const ()).expose_provenance();
        rb_sys::rb_ivar_set(parcel, id(OPENER), raw::fixnum(address));
        if item.has_moved_io() {
            rb_sys::rb_ivar_set(parcel, id(HAS_MOVED_IO), raw::TRUE);
        }
        // While it is empty, so that Ruby looks into nothing that other Ractors are using.
        rb_sys::rb_ractor_make_shareable(rb_sys::rb_obj_freeze(parcel));
        *raw::data_pointer(parcel) = Box::into_raw(Box::new(item.clone())).cast();
        item.references(|object| rb_sys::rb_gc_writebarrier(parcel, object));
        parcel
    }
}
