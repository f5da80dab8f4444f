//! [`Wrapper`]: a Ruby object that holds a `Cc`.

use std::{
    any::{Any, type_name},
    ffi::c_void,
    mem,
    ops::Deref,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use magnus::{
    Error, IntoValue, Module, RClass, Ruby, TryConvert, Value, method, rb_sys::AsRawValue,
    value::ReprValue,
};
use rb_sys::{VALUE, rbimpl_typeddata_flags::RUBY_TYPED_FREE_IMMEDIATELY};
use smallvec::SmallVec;

use super::{
    home::{self, Home},
    mirror, pass,
};
use crate::{
    Cc, DynTrace, Trace,
    guard::Lock,
    ruby::{Marker, hidden::DataType, parcel::class_name, raw},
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
/// # Ruby::init(|ruby| {
/// holdfast::ruby::init(ruby)?;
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

/// A `Cc` of any type.
pub(super) trait Pointer: Any + DynTrace {}
impl<P: Any + DynTrace> Pointer for P {}

/// What the Ruby object owns.
pub(super) struct Wrapped {
    home: Arc<Home>,
    pub(super) pointer: Box<dyn Pointer>,
    /// They lead to every object that `pointer` reaches and that is no root. Only those who know that
    /// the Ruby object is alive may look inside: Ruby sweeps lazily, and may have freed them first.
    pub(super) mirrors: Lock<SmallVec<[VALUE; 2]>>,
}

impl Wrapped {
    fn mark(&self, marker: &mut Marker) {
        let count = self.mirrors.with(|mirrors| {
            mirrors.iter().for_each(|&mirror| marker.add(mirror));
            mirrors.len()
        });
        // A pass can't merge a wrapper's mirrors, as it can't tell that they are alive. We can.
        // In a GC, unlike a heap walk, the owner isn't using the wrapper.
        if count > 1 && raw::is_collecting() {
            self.home.with(|home| {
                if home.is_recalling {
                    home.recalled.extend(self.mirrors.with(mem::take));
                }
            });
        }
    }
}

/// What freed wrappers held. Dropping it runs the program's destructors, which must not happen in GC.
static FREED: Lock<Vec<Arc<Wrapped>>> = Lock::new(Vec::new());

/// Drops what freed wrappers held, unless this thread may hold a lock that a destructor takes.
pub(super) fn drop_freed() {
    if !crate::cc::is_restrained() {
        drop_all(FREED.with(mem::take));
    }
}

/// A destructor's panic is no fault of our caller, and the panic hook has reported it.
pub(super) fn drop_all(all: Vec<Arc<Wrapped>>) {
    for wrapped in all {
        _ = catch_unwind(AssertUnwindSafe(|| drop(wrapped)));
    }
}

/// With no write barrier, since a pass adds mirrors without knowing the object. Not shareable.
static TYPE: DataType = {
    unsafe extern "C" fn mark(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `initialize` set.
        Marker::run(|marker| unsafe { &*data.cast::<Wrapped>() }.mark(marker));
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
        let (home, is_tracked) = (home::current(ruby)?, T::is_type_tracked());
        drop_freed();
        if is_tracked {
            pass::run_if_due(ruby, &home)?;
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
            home,
            pointer: Box::new(pointer.clone()),
            mirrors: Lock::default(),
        });
        if is_tracked {
            (wrapped.home).with(|home| home.wrappers.push(Arc::downgrade(&wrapped)));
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
        home::check(&Ruby::get_with(object), &wrapped.home, || {
            class_name(object)
        })?;
        let pointer = (&*wrapped.pointer as &dyn Any).downcast_ref::<Cc<T>>();
        let pointer = pointer.ok_or_else(|| wrong_type::<T>(object))?.clone();
        // SAFETY: this is the owning Ractor, and the object that marked the mirrors is live.
        unsafe { mirror::empty(&wrapped.home, &wrapped.mirrors.with(mem::take)) };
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
