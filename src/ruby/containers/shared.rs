//! Wraps a container in a Ruby object that is frozen, shareable and marked.

use std::{
    ffi::{CStr, c_void},
    mem::ManuallyDrop,
    ops::Deref,
    ptr::NonNull,
    sync::Arc,
};

use magnus::{
    Error, IntoValue, Module, Object, RArray, RClass, Ruby, TryConvert, Value, method,
    rb_sys::AsRawValue, value::ReprValue,
};
use rb_sys::{VALUE, rbimpl_typeddata_flags::*};

use crate::{
    cc::without_assist,
    ruby::{
        gc::{
            container::{Cell, Container},
            hidden::DataType,
            mark::Marker,
            memory,
            native_ref::{self, NativeRef, Origin},
        },
        object::shareable::is_shareable,
        vm::{
            globals::{self, error_class},
            raw,
            version::FORK_CUTS_IN,
        },
    },
};

static TYPE: DataType = {
    unsafe extern "C" fn mark(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `fill` set, and keeps its count.
        let cell = unsafe { Cell::from_thin(data) };
        if native_ref::settle(&cell) {
            Marker::run(|marker| cell.container.mark(marker));
        }
    }
    unsafe extern "C" fn free(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `fill` set, once, when no `SharedRef` is left.
        without_assist(|| drop(ManuallyDrop::into_inner(unsafe { Cell::from_thin(data) })));
    }
    unsafe extern "C" fn size(data: *const c_void) -> rb_sys::size_t {
        let mut marker = Marker::default();
        // SAFETY: Ruby passes the pointer that `fill` set, and keeps its count.
        let cell = unsafe { Cell::from_thin(data) };
        without_assist(|| cell.container.mark(&mut marker));
        (size_of_val::<Cell>(&cell) + marker.refs.bytes) as _
    }
    let flags = RUBY_TYPED_FREE_IMMEDIATELY as VALUE
        | RUBY_TYPED_WB_PROTECTED as VALUE
        | RUBY_TYPED_FROZEN_SHAREABLE as VALUE;
    DataType::new(c"holdfast/container", flags).with(mark, free, Some(size))
};

/// A Ruby object that holds a `T`, borrowed from a `Value` on the stack, which keeps it alive.
///
/// A method gets its `self` as one through [`method!`](crate::ruby::method). For any other value
/// there is [`SharedRef::new`].
///
/// ```
/// use holdfast::ruby::{Latch, SharedRef, define_class, method};
/// use magnus::{Error, Module, Ruby, Value};
///
/// fn initialize(ruby: &Ruby, object: Value, count: u64) -> Result<(), Error> {
///     SharedRef::initialize(ruby, &object, Latch::new(count)).map(drop)
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_class(ruby, ruby.class_object(), "Gate")?;
/// class.define_private_method("initialize", method!(initialize, 1))?;
/// class.define_method("count", method!(|gate: SharedRef<Latch>| gate.count(), 0))?;
/// assert_eq!(ruby.eval::<u64>("Gate.new(3).count")?, 3);
///
/// let gate: Value = ruby.eval("Gate.new(2)")?;
/// assert_eq!(SharedRef::<Latch>::new(&gate)?.count(), 2);
/// # Ok(()) }).unwrap();
/// ```
pub struct SharedRef<'object, T> {
    object: Value,
    container: &'object T,
}

impl<'object, T: Container> SharedRef<'object, T> {
    /// Borrows the container in `object`, which must be a local variable or a parameter.
    ///
    /// It raises `TypeError` unless the object holds a `T`, and `ArgumentError` if the `Value` is
    /// anywhere else than on the stack, as in a `Vec`, where Ruby's GC wouldn't see it.
    pub fn new(object: &'object Value) -> Result<Self, Error> {
        Self::of_pinned(raw::on_stack(object)?)
    }

    /// Puts `container` into `object`, a new instance of a class from [`define_class`].
    /// Call it from the class's `initialize`.
    pub fn initialize(ruby: &Ruby, object: &'object Value, container: T) -> Result<Self, Error> {
        let place = raw::on_stack(object)?;
        let object = *place;
        // First, since other threads may run here.
        memory::report(ruby)?;
        object.check_frozen()?;
        if !cell(object)
            .ok_or_else(|| wrong_type::<T>(object))?
            .is_null()
        {
            let message = format!("{} is already initialized", raw::class_name(object));
            return Err(Error::new(ruby.exception_type_error(), message));
        }
        // SAFETY: it is empty and ours. It isn't frozen, so no other Ractor has it.
        unsafe { fill(object.as_raw(), Cell::new(container)) };
        Self::of_pinned(place)
    }

    /// As [`new`](Self::new), for a value that the caller knows to be on the stack, or pinned.
    #[inline]
    pub(crate) fn of_pinned(object: &'object Value) -> Result<Self, Error> {
        Self::if_pinned(object).ok_or_else(|| wrong_type::<T>(*object))
    }

    /// As [`of_pinned`](Self::of_pinned), with no error to build.
    #[inline]
    pub(crate) fn if_pinned(object: &'object Value) -> Option<Self> {
        // Its address escapes, or the optimizer would keep only the container's, which Ruby doesn't know.
        let object = *std::hint::black_box(object);
        // SAFETY: an object never gives its cell up, and it outlives the borrow.
        let container = unsafe { Cell::downcast(NonNull::new(cell(object)?)?) }?;
        Some(Self { object, container })
    }
}

impl<'object, T> SharedRef<'object, T> {
    /// `container` is the one in `object`.
    #[inline]
    pub(super) fn from_parts(object: Value, container: &'object T) -> Self {
        Self { object, container }
    }

    /// The Ruby object.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
    /// # let object = define_class(ruby, ruby.class_object(), "Example")?.obj_alloc()?;
    /// let gate = SharedRef::initialize(ruby, &object, Latch::new(1))?;
    /// assert!(gate.as_value().equal(object)?);
    /// # Ok(()) }).unwrap();
    /// ```
    #[inline]
    pub fn as_value(self) -> Value {
        self.object
    }

    /// The write barrier: tells Ruby that the container now refers to `objects`.
    ///
    /// # Safety
    ///
    /// They are in the heap, and something else has kept them alive and pinned since the insert.
    #[inline]
    pub(crate) unsafe fn written(self, objects: &[VALUE]) {
        for &object in objects {
            // SAFETY: both are live, and a `Value` proves that we have the GVL.
            unsafe { rb_sys::rb_gc_writebarrier(self.object.as_raw(), object) };
        }
    }

    /// Comes just before an insert, as [`written`](Self::written) comes after: see [`FORK_CUTS_IN`].
    ///
    /// # Safety
    ///
    /// `objects` are in the heap, and pinned.
    #[inline]
    pub(crate) unsafe fn will_write(self, objects: &[VALUE]) {
        if FORK_CUTS_IN {
            // SAFETY: the caller's promise.
            unsafe { self.written(objects) }
        }
    }
}

impl<T> Clone for SharedRef<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for SharedRef<'_, T> {}

impl<T> Deref for SharedRef<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.container
    }
}

impl<T> IntoValue for SharedRef<'_, T> {
    #[inline]
    fn into_value_with(self, _: &Ruby) -> Value {
        self.object
    }
}

/// The pointer to a container's cell, which is null until it is initialized. Any other object has none.
#[inline]
fn cell(object: Value) -> Option<*mut c_void> {
    let raw = object.as_raw();
    // SAFETY: the object is live. If it has our type, `allocate` made it, and never embedded.
    unsafe { raw::has_data_type(raw, TYPE.get()).then(|| *raw::data_pointer(raw)) }
}

#[cold]
fn wrong_type<T>(object: Value) -> Error {
    let class = raw::class_name(object);
    let message = match cell(object) {
        Some(cell) if cell.is_null() => format!("{class} not initialized"),
        _ => {
            let path = std::any::type_name::<T>().split('<').next();
            let expected = path
                .and_then(|it| it.rsplit("::").next())
                .unwrap_or_default();
            format!("wrong argument type {class} (expected a Holdfast {expected})")
        }
    };
    Error::new(Ruby::get_with(object).exception_type_error(), message)
}

unsafe extern "C" fn allocate(class: VALUE) -> VALUE {
    // SAFETY: Ruby calls this with the GVL, and skips the callbacks while the pointer is null.
    unsafe { rb_sys::rb_data_typed_object_wrap(class, std::ptr::null_mut(), TYPE.get()) }
}

/// # Safety
///
/// `object` is from [`allocate`] and still empty. The caller has the GVL, and no other Ractor has the object.
#[inline]
unsafe fn fill(object: VALUE, cell: Arc<Cell>) {
    // SAFETY: the caller's promise.
    unsafe { *raw::data_pointer(object) = Cell::into_thin(cell) };
}

/// A shareable object with no cell yet, which saves Ruby a search of the container.
///
/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
unsafe fn allocate_shareable(class: VALUE) -> VALUE {
    // SAFETY: the caller's promise. The object is frozen first, since it may have no `freeze` to call.
    unsafe { rb_sys::rb_ractor_make_shareable(rb_sys::rb_obj_freeze(allocate(class))) }
}

/// Lends the container of `object` to native threads.
///
/// # Safety
///
/// It is a live, initialized container, `origin` names it or its class, and the caller has the GVL.
pub(super) unsafe fn lend(object: VALUE, origin: Origin) -> Arc<NativeRef> {
    // SAFETY: the caller's promise, and the object has the pointer that `fill` set.
    unsafe {
        let cell = Cell::from_thin(*raw::data_pointer(object));
        Arc::new(NativeRef::new(Arc::clone(&cell), origin, wrap))
    }
}

/// Lends a container that has no Ruby object yet, and refers to none. Any thread may call it.
pub(crate) fn lend_new<T: Container>(container: T, class: &'static CStr) -> Arc<NativeRef> {
    let cell = Cell::new(container);
    // SAFETY: the cell is new.
    Arc::new(unsafe { NativeRef::new(cell, Origin::ClassNamed(class), wrap) })
}

/// An object for a container that is lent, which it may have in common with another.
unsafe fn wrap(class: VALUE, cell: &Arc<Cell>) -> VALUE {
    // SAFETY: the caller has the GVL and lets Ruby raise. The object is new.
    unsafe {
        let object = allocate_shareable(class);
        fill(object, cell.clone());
        object
    }
}

/// Whether `class` is from [`define_class`], or a subclass of one that is.
///
/// # Safety
///
/// It is a live class or module.
pub(super) unsafe fn is_container_class(class: VALUE) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        raw::Header::of(class).kind() == rb_sys::RUBY_T_CLASS
            && rb_sys::rb_get_alloc_func(class)
                .is_some_and(|it| it as *const () == allocate as *const ())
    }
}

/// A shareable object that no program can see, to mark a part of a container and take its barriers.
pub(crate) fn hidden<T: Container>(part: T) -> Result<VALUE, Error> {
    // SAFETY: every caller has the GVL, `protect` lets Ruby raise, and the object is new.
    unsafe {
        let object = raw::protect(|| allocate_shareable(0))?;
        fill(object, Cell::new(part));
        Ok(object)
    }
}

/// Defines a class whose instances are frozen and shareable when `.new` returns.
///
/// The class's `initialize` must call [`SharedRef::initialize`]. Its instances refuse `dup`, `clone` and
/// `Marshal.dump`.
///
/// ```
/// use holdfast::ruby::{Latch, SharedRef, define_class, method};
/// use magnus::{Error, Module, Ruby, Value};
///
/// fn initialize(ruby: &Ruby, object: Value) -> Result<(), Error> {
///     SharedRef::initialize(ruby, &object, Latch::new(1)).map(drop)
/// }
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_class(ruby, ruby.define_module("Garden")?, "Gate")?;
/// class.define_private_method("initialize", method!(initialize, 0))?;
/// assert!(ruby.eval::<bool>("Ractor.shareable?(Garden::Gate.new)")?);
/// assert!(ruby.eval::<Value>("Garden::Gate.new.dup").is_err());
/// # Ok(()) }).unwrap();
/// ```
pub fn define_class(ruby: &Ruby, module: impl Module, name: &str) -> Result<RClass, Error> {
    let class = module.define_class(name, ruby.class_object())?;
    // SAFETY: the class is live and we have the GVL.
    unsafe { rb_sys::rb_define_alloc_func(class.as_raw(), Some(allocate)) };
    class.define_singleton_method("new", method!(new, -1))?;
    class.define_private_method("initialize_copy", method!(refuse_copy, -1))?;
    class.define_method("marshal_dump", method!(refuse_dump, 0))?;
    Ok(class)
}

/// Nothing here has a destructor, so what `initialize` raises goes straight through.
fn new(ruby: &Ruby, class: Value, args: &[Value]) -> Value {
    // SAFETY: `Value` is a transparent `VALUE`, and we are the running method, which lets Ruby raise
    // and whose block and keywords Ruby passes on.
    unsafe {
        let (count, args) = (args.len() as _, args.as_ptr().cast());
        let object = rb_sys::rb_class_new_instance_pass_kw(count, args, class.as_raw());
        let (header, freeze) = (raw::Header::of(object), globals::get().ids.freeze);
        if rb_sys::rb_ivar_count(object) == 0
            && rb_sys::rb_method_basic_definition_p(header.class, freeze) != 0
        {
            // Frozen first, which saves Ruby a method call and one of its two searches.
            rb_sys::rb_ractor_make_shareable(rb_sys::rb_obj_freeze(object));
        } else if let Err(error) = share_with_ivars(ruby, raw::value(object)) {
            raw::propagate(error);
        }
        raw::value(object)
    }
}

#[cold]
fn share_with_ivars(ruby: &Ruby, object: Value) -> Result<(), Error> {
    // `make_shareable` would freeze them, and they may be the caller's own objects.
    // SAFETY: the object is live, and an Array of Symbols comes back.
    let names =
        raw::protect(|| unsafe { raw::value(rb_sys::rb_obj_instance_variables(object.as_raw())) })?;
    for name in RArray::try_convert(names)? {
        // SAFETY: both are live, and `name` is a Symbol.
        let value = raw::protect(|| unsafe {
            raw::value(rb_sys::rb_ivar_get(
                object.as_raw(),
                rb_sys::rb_sym2id(name.as_raw()),
            ))
        })?;
        if !is_shareable(value)? {
            let message = format!(
                "{} can't be shared: {name} holds an unshareable {}; use Ractor.make_shareable",
                raw::class_name(object),
                raw::class_name(value)
            );
            return Err(Error::new(error_class(ruby), message));
        }
    }
    // SAFETY: the object is live and we have the GVL.
    raw::protect(|| unsafe { rb_sys::rb_ractor_make_shareable(object.as_raw()) }).map(drop)
}

fn refuse_copy(ruby: &Ruby, object: Value, _: &[Value]) -> Result<(), Error> {
    let message = format!(
        "can't copy {}; it is shareable as it is",
        raw::class_name(object)
    );
    Err(Error::new(ruby.exception_type_error(), message))
}

fn refuse_dump(ruby: &Ruby, object: Value) -> Result<(), Error> {
    let message = format!("can't dump {}", raw::class_name(object));
    Err(Error::new(ruby.exception_type_error(), message))
}
