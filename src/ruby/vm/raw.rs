//! Raw values: inline reads of an object's header, and turning Ruby's jumps into errors and back.

use std::ffi::c_int;

use magnus::{
    Error, Exception, TryConvert, Value,
    error::ErrorType,
    rb_sys::{AsRawValue, FromRawValue, resume_error},
};
use rb_sys::{RBasic, VALUE, ruby_fl_type, ruby_special_consts, ruby_value_type};

pub(crate) const NIL: VALUE = ruby_special_consts::RUBY_Qnil as VALUE;
pub(crate) const TRUE: VALUE = ruby_special_consts::RUBY_Qtrue as VALUE;
pub(crate) const FALSE: VALUE = ruby_special_consts::RUBY_Qfalse as VALUE;
pub(crate) const UNDEF: VALUE = ruby_special_consts::RUBY_Qundef as VALUE;

/// Whether `value` is an object in Ruby's heap, not an immediate such as nil or a small Integer.
#[inline]
pub(crate) fn is_heap(value: VALUE) -> bool {
    // Ruby 3.1's nil has no immediate bit.
    value & ruby_special_consts::RUBY_IMMEDIATE_MASK as VALUE == 0 && is_truthy(value)
}

#[inline]
pub(crate) fn is_truthy(value: VALUE) -> bool {
    value != FALSE && value != NIL
}

/// An Integer that needs no object, for a number below 2^62.
#[inline]
pub(crate) fn fixnum(number: usize) -> VALUE {
    (number as VALUE) << 1 | 1
}

#[inline]
pub(crate) fn from_fixnum(value: VALUE) -> usize {
    (value >> 1) as usize
}

/// A copy of an object's header.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) flags: VALUE,
    /// The singleton class if there is one, and 0 for a hidden object.
    pub(crate) class: VALUE,
}

impl Header {
    /// # Safety
    ///
    /// `object` is a live object in Ruby's heap.
    #[inline]
    pub(crate) unsafe fn of(object: VALUE) -> Self {
        let basic = object as *const RBasic;
        // SAFETY: every heap object starts with an `RBasic`.
        let (flags, class) = unsafe { ((*basic).flags, (*basic).klass) };
        Self { flags, class }
    }

    #[inline]
    pub(crate) fn kind(self) -> ruby_value_type {
        let kind = (self.flags & ruby_value_type::RUBY_T_MASK as VALUE) as u32;
        // SAFETY: Ruby stores a variant of this enum in those bits of a live object.
        unsafe { std::mem::transmute::<u32, ruby_value_type>(kind) }
    }

    /// Whether it is a String, and of no subclass.
    #[inline]
    pub(crate) fn is_plain_string(self) -> bool {
        // SAFETY: the core classes are set once Ruby has started.
        self.kind() == ruby_value_type::RUBY_T_STRING && self.class == unsafe { rb_sys::rb_cString }
    }

    /// The index of a String's encoding, unless it is too large to be kept here.
    #[inline]
    pub(crate) fn encoding(self) -> Option<VALUE> {
        use rb_sys::ruby_encoding_consts::{RUBY_ENCODING_INLINE_MAX, RUBY_ENCODING_SHIFT};
        const ELSEWHERE: VALUE = RUBY_ENCODING_INLINE_MAX as VALUE;
        Some(self.flags >> RUBY_ENCODING_SHIFT as u32 & ELSEWHERE).filter(|&it| it != ELSEWHERE)
    }

    #[inline]
    pub(crate) fn is_frozen(self) -> bool {
        self.flags & ruby_fl_type::RUBY_FL_FREEZE as VALUE != 0
    }

    /// A Hash's `ruby2_keywords` flag, for which Ruby has no C call.
    #[inline]
    pub(crate) fn passes_as_keywords(self) -> bool {
        self.flags & ruby_fl_type::RUBY_FL_USER1 as VALUE != 0
    }

    /// Ruby sets this flag only once it has been asked, so a shareable object may lack it.
    #[inline]
    pub(crate) fn is_known_shareable(self) -> bool {
        self.flags & ruby_fl_type::RUBY_FL_SHAREABLE as VALUE != 0
    }
}

/// Sets the flag that [`Header::passes_as_keywords`] reads. Ruby's own method sets it only on a copy.
///
/// # Safety
///
/// `hash` is a live Hash that no other Ractor has.
pub(crate) unsafe fn pass_as_keywords(hash: VALUE) {
    // SAFETY: the caller's promise.
    unsafe { (*(hash as *mut rb_sys::RBasic)).flags |= ruby_fl_type::RUBY_FL_USER1 as VALUE };
}

/// Whether `value` is an immediate or already flagged as shareable.
#[inline]
pub(crate) fn is_known_shareable(value: Value) -> bool {
    // SAFETY: a `Value` is live, and this one is in the heap.
    !is_heap(value.as_raw()) || unsafe { Header::of(value.as_raw()) }.is_known_shareable()
}

/// # Safety
///
/// `string` is a live String, and the bytes are used before any safepoint. Pinning it isn't enough.
#[inline]
pub(crate) unsafe fn string_bytes<'now>(string: VALUE) -> &'now [u8] {
    // SAFETY: the caller's promise. Only an empty String may have a null pointer.
    unsafe {
        match rb_sys::RSTRING_LEN(string) as usize {
            0 => &[],
            len => std::slice::from_raw_parts(rb_sys::RSTRING_PTR(string).cast(), len),
        }
    }
}

/// Whether a mark callback runs for a GC, and not for a walk of the heap.
pub(crate) fn is_collecting() -> bool {
    // SAFETY: it only reads a flag.
    unsafe { rb_sys::rb_during_gc() != 0 }
}

/// Where a typed data object that isn't embedded keeps its pointer.
#[inline]
#[allow(
    deprecated,
    reason = "rb-sys has no way to write it, and the struct is from Ruby's header"
)]
pub(crate) fn data_pointer(object: VALUE) -> *mut *mut std::ffi::c_void {
    (object as usize + std::mem::offset_of!(rb_sys::RTypedData, data)) as _
}

/// Whether `value` is typed data of exactly `data_type`, without a call into Ruby.
///
/// # Safety
///
/// `value` is live.
#[inline]
#[allow(deprecated, reason = "rb-sys's own check is a call on some Rubies")]
pub(crate) unsafe fn has_data_type(value: VALUE, data_type: *const rb_sys::rb_data_type_t) -> bool {
    let field = value as usize + std::mem::offset_of!(rb_sys::RTypedData, type_);
    // SAFETY: a T_DATA has this field. Untyped data keeps a function there, never a data type, and
    // some Rubies keep flags in its low bits.
    is_heap(value)
        && unsafe {
            Header::of(value).kind() == ruby_value_type::RUBY_T_DATA
                && *(field as *const usize) & !7 == data_type.addr()
        }
}

/// Runs `work`, turning whatever Ruby raises or throws in it into an `Err`.
///
/// Ruby jumps over the frames inside, so they must own nothing that has a destructor.
#[inline]
pub(crate) fn protect<R>(work: impl FnOnce() -> R) -> Result<R, Error> {
    let mut result = None;
    magnus::rb_sys::protect(|| {
        // A panic must not unwind into Ruby's C frame.
        result = Some(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)));
        NIL
    })?;
    let result = result.expect("`work` ran to its end");
    Ok(result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// What `rb_protect` reports for an exception.
const TAG_RAISE: c_int = 6;

/// Hands `error` to Ruby, as magnus does with a method's, but lets an exception that Ruby has raised
/// already go on its way. magnus raises it again, which gives it `$!` as its cause even after
/// `raise cause: nil`, and runs `:raise` hooks twice. One with a backtrace counts as raised.
///
/// # Safety
///
/// The caller has the GVL. Ruby jumps over every frame up to its own, so those must own nothing that
/// has a destructor.
#[cold]
pub unsafe fn propagate(error: Error) -> ! {
    let ids = &super::globals::get().ids;
    // SAFETY: the caller's promise, and the exception is on our stack.
    unsafe {
        if let ErrorType::Exception(exception) = error.error_type() {
            let exception = exception.as_raw();
            // Raising stores no backtrace in an exception that answers with one of its own.
            let class = Header::of(exception).class;
            if rb_sys::rb_attr_get(exception, ids.bt) != NIL
                || rb_sys::rb_method_basic_definition_p(class, ids.backtrace) == 0
            {
                rb_sys::rb_set_errinfo(exception);
                rb_sys::rb_jump_tag(TAG_RAISE);
            }
        }
        resume_error(error)
    }
}

/// Runs `clean_up` as Ruby's `ensure` would after `outcome`: an error from it wins.
///
/// The details of a throw or a kill stay in the VM until it is resumed, where any other Ruby call
/// may overwrite them. `rb_ensure` is the one way to set them aside.
pub(crate) fn ensure<R>(
    outcome: Result<R, Error>,
    clean_up: impl FnOnce() -> Result<(), Error>,
) -> Result<R, Error> {
    unsafe extern "C" fn both(callbacks: VALUE) -> VALUE {
        // SAFETY: Ruby passes the pointer that it was given below, and lets us raise.
        unsafe {
            let [resume, finish] = *(callbacks as *const [VALUE; 2]);
            rb_sys::rb_ensure(Some(call_back), resume, Some(call_back), finish)
        }
    }
    let Err(error) = outcome else {
        return clean_up().and(outcome);
    };
    let (mut error, mut clean_up) = (Some(error), Some(clean_up));
    // SAFETY: it runs under `rb_protect`, in frames that own nothing once the error is taken.
    let raise = |error: Option<Error>| _ = error.map(|it| unsafe { propagate(it) });
    let mut resume: Callback<'_> = &mut || raise(error.take());
    let mut finish: Callback<'_> = &mut || raise(clean_up.take().and_then(|it| it().err()));
    let callbacks = [&raw mut resume as VALUE, &raw mut finish as VALUE];
    // Not `protect`, which after an exception puts back the earlier `$!`. That crashes Ruby if it
    // is the details of a throw.
    // SAFETY: we have the GVL, and the callbacks outlive the call.
    unsafe {
        let (earlier, mut tag) = (rb_sys::rb_errinfo(), 0);
        rb_sys::rb_protect(Some(both), &raw const callbacks as VALUE, &mut tag);
        if tag != TAG_RAISE {
            return protect(|| rb_sys::rb_jump_tag(tag));
        }
        let raised = value(rb_sys::rb_errinfo());
        let is_exception =
            is_heap(earlier) && Header::of(earlier).kind() == ruby_value_type::RUBY_T_OBJECT;
        rb_sys::rb_set_errinfo(if is_exception { earlier } else { NIL });
        Err(Exception::try_convert(raised)?.into())
    }
}

pub(super) type Callback<'call> = &'call mut dyn FnMut();

/// # Safety
///
/// `callback` is the address of a live [`Callback`].
pub(super) unsafe extern "C" fn call_back(callback: VALUE) -> VALUE {
    // SAFETY: the caller's promise.
    unsafe { (*(callback as *mut Callback<'_>))() };
    NIL
}

/// # Safety
///
/// `value` is live, and the caller has the GVL.
#[inline]
pub(crate) unsafe fn value(value: VALUE) -> Value {
    // SAFETY: the caller's promise.
    unsafe { Value::from_raw(value) }
}

/// The `Errno` exception for a failed system call. The caller has the GVL.
pub(crate) fn system_error(error: std::io::Error) -> Error {
    let errno = error.raw_os_error().unwrap_or(libc::EIO);
    // SAFETY: the caller has the GVL, and a null message means none.
    protect(|| unsafe { rb_sys::rb_syserr_fail(errno, std::ptr::null()) }).expect_err("it raises")
}

/// Runs `open`, and again after a collection if no descriptor was free, as Ruby does: garbage may hold some.
///
/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
pub(crate) unsafe fn with_free_descriptor<T>(
    open: impl Fn() -> std::io::Result<T>,
) -> std::io::Result<T> {
    match open().map_err(|error| error.raw_os_error().unwrap_or(libc::EIO)) {
        // SAFETY: the caller's promise.
        Err(libc::EMFILE | libc::ENFILE | libc::ENOMEM) => unsafe {
            rb_sys::rb_gc();
            // Ruby 3.1 closes what it has collected only here.
            rb_sys::rb_thread_check_ints();
        },
        outcome => return outcome.map_err(std::io::Error::from_raw_os_error),
    }
    open()
}

/// Raises `NoMemoryError` unless an allocation `succeeded`.
///
/// # Safety
///
/// The caller has the GVL and lets Ruby raise.
#[inline]
pub(crate) unsafe fn need_memory(succeeded: bool) {
    if !succeeded {
        // SAFETY: the caller's promise.
        unsafe { rb_sys::rb_memerror() }
    }
}

/// Keeps objects where Ruby's scan of the stack finds them, while only their data is in use.
pub(crate) struct KeepAlive<T>(pub(crate) T);

impl<T> Drop for KeepAlive<T> {
    #[inline]
    fn drop(&mut self) {
        std::hint::black_box(&self.0);
    }
}

/// For messages. It calls no method of the object.
pub(crate) fn class_name(object: Value) -> String {
    // SAFETY: the object is live, and we copy the name before the next safepoint.
    let name = protect(|| unsafe {
        std::ffi::CStr::from_ptr(rb_sys::rb_obj_classname(object.as_raw()))
            .to_string_lossy()
            .into_owned()
    });
    name.unwrap_or_default()
}

/// Raises unless `value` is in the part of the machine stack that Ruby's GC scans.
pub(crate) fn on_stack(value: &Value) -> Result<&Value, Error> {
    let mut low = std::ptr::null_mut();
    // SAFETY: a `Value` proves that we have the GVL, and this only reads the fiber's bounds.
    let words = unsafe { rb_sys::ruby_stack_length(&mut low) } as usize;
    if (low..low.wrapping_add(words)).contains(&std::ptr::from_ref(value).cast_mut().cast()) {
        return Ok(value);
    }
    let message = "can't borrow from a Value that isn't on the stack; copy it to a local variable";
    Err(Error::new(
        magnus::Ruby::get_with(*value).exception_arg_error(),
        message,
    ))
}
