//! [`Wrapper`]: a Ruby object that holds a `Cc`.

use std::{
    any::{Any, type_name},
    ffi::c_void,
    mem,
    ops::Deref,
    sync::Arc,
};

use magnus::{
    Error, IntoValue, Module, RClass, Ruby, TryConvert, Value, method, rb_sys::AsRawValue,
    value::ReprValue,
};
use rb_sys::{VALUE, rbimpl_typeddata_flags::RUBY_TYPED_FREE_IMMEDIATELY};

use super::{
    mirror, pass,
    ractor_state::{self, FREED, Wrapped, drop_freed},
};
use crate::{
    Cc, Trace,
    guard::Lock,
    ruby::{
        gc::{hidden::DataType, local_roots::LocalRoots},
        vm::{
            globals::error_class,
            raw::{self, class_name},
        },
    },
};

/// An unshareable Ruby object that holds a [`Cc`], whose graph may [hold](super::Held) objects that
/// refer back to it. Once nothing else reaches such a cycle, both halves are freed.
///
/// Take one as a method's `self` or argument. That raises `Holdfast::Error` outside the Ractor that
/// initialized it, and `TypeError` for any other object. Like any magnus value it must stay on the
/// stack: to keep the graph, clone the `Cc` that it derefs to.
///
/// ```
/// use holdfast::ruby::{Held, Wrapper, collect_wrappers, define_wrapper_class};
/// use holdfast::{Cc, Trace};
/// use magnus::{Error, Module, Ruby, Value, block::Proc, method};
///
/// #[derive(Trace)]
/// struct Button {
///     on_click: Held<Proc>,
/// }
///
/// fn initialize(ruby: &Ruby, object: Value) -> Result<Wrapper<Button>, Error> {
///     let on_click = Held::new(ruby, ruby.block_proc()?)?;
///     Wrapper::initialize(ruby, object, Cc::new(Button { on_click }))
/// }
///
/// fn click(ruby: &Ruby, button: Wrapper<Button>) -> Result<Value, Error> {
///     button.on_click.get(ruby)?.call(())
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_wrapper_class(ruby, ruby.class_object(), "Button")?;
/// class.define_private_method("initialize", method!(initialize, 0))?;
/// class.define_method("click", method!(click, 0))?;
///
/// ruby.eval::<Value>("$kept = Array.new(1000) { button = Button.new { button } }.pop")?;
/// collect_wrappers(ruby)?;
/// ruby.gc_start();
/// collect_wrappers(ruby)?;
/// assert!(holdfast::stats().live_objects < 20);
/// assert!(ruby.eval::<bool>("$kept.click.equal?($kept)")?);
/// # Ok(()) }).unwrap();
/// ```
pub struct Wrapper<T: ?Sized> {
    object: Value,
    /// A reference from outside, which keeps a pass from taking the graph's objects meanwhile.
    pointer: Cc<T>,
}

/// With no write barrier, since a pass adds mirrors without knowing the object. Not shareable.
static TYPE: DataType = {
    unsafe extern "C" fn mark(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `initialize` set.
        unsafe { (*data.cast::<Wrapped>()).mark() }
    }
    unsafe extern "C" fn free(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `initialize` set, once.
        let wrapped = unsafe { Arc::from_raw(data.cast::<Wrapped>()) };
        FREED.with(|freed| freed.push(wrapped));
    }
    DataType::new(c"holdfast/wrapper", RUBY_TYPED_FREE_IMMEDIATELY as _).with(mark, free, None)
};

/// Where a wrapper keeps its `Arc`'s address, which is null until it is initialized.
fn data<T: ?Sized>(object: Value) -> Result<*mut *const Wrapped, Error> {
    // SAFETY: a `Value` is live.
    match unsafe { raw::has_data_type(object.as_raw(), TYPE.get()) } {
        true => Ok(raw::data_pointer(object.as_raw()).cast()),
        false => Err(wrong_type::<T>(object)),
    }
}

impl<T: Trace + Send + Sync + ?Sized> Wrapper<T> {
    /// Puts `pointer` into `object`, a new instance of a class from [`define_wrapper_class`]. Call it
    /// from the class's `initialize`, or on the result of `obj_alloc`.
    ///
    /// Freed wrappers' graphs are dropped here, and now and then it runs
    /// [`collect_wrappers`](super::collect_wrappers).
    pub fn initialize(ruby: &Ruby, object: Value, pointer: Cc<T>) -> Result<Self, Error> {
        let (state, is_tracked) = (ractor_state::current(ruby)?, T::is_type_tracked());
        let roots = LocalRoots::current(ruby)?;
        drop_freed();
        if is_tracked {
            pass::run_if_due(ruby, &state)?;
        }

        let data = data::<T>(object)?;
        object.check_frozen()?;
        // SAFETY: the object is live and unshareable, so only we, with the GVL, can write this.
        if !unsafe { *data }.is_null() {
            return Err(type_error(
                object,
                format!("{} is already initialized", class_name(object)),
            ));
        }
        let wrapped = Arc::new(Wrapped {
            state,
            roots,
            pointer: Box::new(pointer.clone()),
            mirrors: Lock::default(),
        });
        if is_tracked {
            (wrapped.state).with(|state| state.wrappers.push(Arc::downgrade(&wrapped)));
        }
        // SAFETY: as above.
        unsafe { *data = Arc::into_raw(wrapped) };
        Ok(Self { object, pointer })
    }
}

impl<T: ?Sized + 'static> TryConvert for Wrapper<T> {
    fn try_convert(object: Value) -> Result<Self, Error> {
        // SAFETY: the object is live, and keeps what it was initialized with until it is freed.
        let Some(wrapped) = (unsafe { (*data::<T>(object)?).as_ref() }) else {
            return Err(type_error(
                object,
                format!("{} not initialized", class_name(object)),
            ));
        };
        // A Ractor's result reaches another one by reference, however unshareable.
        let ruby = Ruby::get_with(object);
        if !Arc::ptr_eq(&wrapped.state, &ractor_state::current(&ruby)?) {
            let class = class_name(object);
            let message = format!("can't use {class} outside the Ractor that it belongs to");
            return Err(Error::new(error_class(&ruby), message));
        }
        let pointer = (&*wrapped.pointer as &dyn Any).downcast_ref::<Cc<T>>();
        let pointer = pointer.ok_or_else(|| wrong_type::<T>(object))?.clone();
        // SAFETY: this is the owning Ractor, and the object that marked the mirrors is live.
        unsafe {
            mirror::empty(
                &wrapped.state,
                &wrapped.roots,
                &wrapped.mirrors.with(mem::take),
            )
        };
        Ok(Self { object, pointer })
    }
}

impl<T: ?Sized> Deref for Wrapper<T> {
    type Target = Cc<T>;

    fn deref(&self) -> &Cc<T> {
        &self.pointer
    }
}

impl<T: ?Sized> IntoValue for Wrapper<T> {
    fn into_value_with(self, _: &Ruby) -> Value {
        self.object
    }
}

#[cold]
fn wrong_type<T: ?Sized>(object: Value) -> Error {
    let (class, expected) = (class_name(object), type_name::<T>());
    type_error(
        object,
        format!("wrong argument type {class} (expected a wrapper of {expected})"),
    )
}

#[cold]
fn type_error(object: Value, message: String) -> Error {
    Error::new(Ruby::get_with(object).exception_type_error(), message)
}

/// Defines a class of [`Wrapper`]s, which refuses `dup` and `clone`. Its `initialize` must call
/// [`Wrapper::initialize`]. It raises `TypeError` if a class of that name has an allocator of its own.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let object = define_wrapper_class(ruby, ruby.class_object(), "Label")?.obj_alloc()?;
/// let label = Wrapper::initialize(ruby, object, holdfast::Cc::new(String::from("OK")))?;
/// assert_eq!(label.as_str(), "OK");
/// assert!(object.funcall::<_, _, magnus::Value>("dup", ()).is_err());
/// # Ok(()) }).unwrap();
/// ```
pub fn define_wrapper_class(ruby: &Ruby, module: impl Module, name: &str) -> Result<RClass, Error> {
    unsafe extern "C" fn allocate(class: VALUE) -> VALUE {
        // SAFETY: Ruby calls this with the GVL, and skips the callbacks while the pointer is null.
        unsafe { rb_sys::rb_data_typed_object_wrap(class, std::ptr::null_mut(), TYPE.get()) }
    }
    fn refuse_copy(object: Value, _: &[Value]) -> Result<(), Error> {
        Err(type_error(
            object,
            format!("can't copy {}", class_name(object)),
        ))
    }

    let class = module.define_class(name, ruby.class_object())?;
    // SAFETY: the class is live and we have the GVL.
    let allocator = |class: RClass| unsafe { rb_sys::rb_get_alloc_func(class.as_raw()) };
    let [found, plain, ours] = [
        allocator(class),
        allocator(ruby.class_object()),
        Some(allocate),
    ]
    .map(|function| function.map(|it| it as usize));
    // The methods of a class that was there already would take a wrapper for one of their own objects.
    if found != plain && found != ours {
        let message = format!("{name} already has an allocator; give the wrapper another name");
        return Err(Error::new(ruby.exception_type_error(), message));
    }
    // SAFETY: as above.
    unsafe { rb_sys::rb_define_alloc_func(class.as_raw(), Some(allocate)) };
    class.define_private_method("initialize_copy", method!(refuse_copy, -1))?;
    Ok(class)
}
