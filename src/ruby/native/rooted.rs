//! [`Rooted`]: a Ruby object that a native thread keeps.

use std::{
    collections::BTreeMap,
    fmt,
    hint::black_box,
    sync::{Arc, OnceLock},
};

use magnus::{
    Error, Ruby,
    rb_sys::AsRawValue,
    value::{Opaque, ReprValue},
};
use rb_sys::VALUE;

use crate::{
    guard::Lock,
    ruby::{
        error_class,
        hidden::{Contents, Hidden},
        parcel, raw,
        roots::Roots,
    },
};

/// Keeps a Ruby object alive and in place, until the last clone is dropped on any thread.
///
/// Reading it takes the GVL, and for an unshareable object the Ractor that rooted it. It is a root,
/// so an object that leads back to its own `Rooted` is never freed.
///
/// ```
/// use holdfast::ruby::Rooted;
/// use magnus::{Ruby, block::Proc};
///
/// Ruby::init(|ruby| {
///     holdfast::ruby::init(ruby)?;
///     let callback = Rooted::new(ruby, ruby.eval::<Proc>("proc { |name| name.upcase }")?)?;
///     let client = std::thread::spawn(move || callback);
///     ruby.gc_start();
///     let callback = client.join().unwrap();
///     assert_eq!(callback.get(ruby)?.call::<_, String>(("done",))?, "DONE");
///     Ok(())
/// })
/// .unwrap();
/// ```
#[derive(Clone)]
pub struct Rooted<T> {
    value: Opaque<T>,
    root: Arc<Root>,
}

enum Root {
    Shareable(#[allow(dead_code, reason = "it works by being kept")] Roots),
    Owned { by: Arc<Register>, key: u64 },
}

impl Drop for Root {
    fn drop(&mut self) {
        if let Self::Owned { by, key } = self {
            by.with(|all| all.objects.remove(key));
        }
    }
}

impl<T: ReprValue> Rooted<T> {
    /// Roots `value`. It raises unless the extension has called [`init`](crate::ruby::init).
    pub fn new(ruby: &Ruby, value: T) -> Result<Self, Error> {
        let register = register(ruby)?;
        let object = value.as_value().as_raw();
        let root = if parcel::is_shareable(value.as_value())? {
            // SAFETY: it is live and shareable, and we have the GVL.
            Root::Shareable(unsafe { Roots::new(vec![object]) })
        } else {
            let key = register.with(|all| {
                all.issued += 1;
                all.objects.insert(all.issued, object);
                all.issued
            });
            Root::Owned { by: register, key }
        };
        Ok(Self {
            value: value.into(),
            root: Arc::new(root),
        })
    }

    /// The object. It raises `Holdfast::Error` if that is another Ractor's.
    pub fn get(&self, ruby: &Ruby) -> Result<T, Error> {
        match &*self.root {
            Root::Owned { by, .. } if !Arc::ptr_eq(by, &register(ruby)?) => Err(Error::new(
                error_class(ruby),
                "can't use an unshareable object outside the Ractor that rooted it",
            )),
            _ => Ok(ruby.get_inner(self.value)),
        }
    }
}

impl<T> fmt::Debug for Rooted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rooted").finish_non_exhaustive()
    }
}

/// One Ractor's unshareable roots. From Ruby 4.1 a Ractor collects alone, and sees only what it
/// marks itself. When the Ractor ends they are marked no more, and nobody can read them.
type Register = Lock<Objects>;

#[derive(Default)]
struct Objects {
    objects: BTreeMap<u64, VALUE>,
    issued: u64,
}

impl Contents for Arc<Register> {
    /// In a heap walk, marking can raise or collect. A batch on the stack stays alive through that,
    /// and unlike a `Marker`'s copy it is never shown to another Ractor's collector.
    fn mark(&self) {
        let mut unmarked = 0;
        loop {
            let mut batch = [raw::NIL; 64];
            self.with(|all| {
                for (slot, (&key, &object)) in batch.iter_mut().zip(all.objects.range(unmarked..)) {
                    (*slot, unmarked) = (object, key + 1);
                }
            });
            // SAFETY: this is a mark callback, and the objects were rooted just now.
            (black_box(&batch).iter()).for_each(|&object| unsafe { rb_sys::rb_gc_mark(object) });
            if black_box(&batch).ends_with(&[raw::NIL]) {
                return;
            }
        }
    }
}

/// Two Ractor-local keys: for the object that marks the register, and for the register's address.
static KEYS: OnceLock<[usize; 2]> = OnceLock::new();

/// Call it in the main Ractor, as `require` does.
pub(in crate::ruby) fn install(ruby: &Ruby) -> Result<(), Error> {
    // SAFETY: `init` has the GVL.
    let key = || unsafe { rb_sys::rb_ractor_local_storage_value_newkey() }.expose_provenance();
    let [object, _] = *KEYS.get_or_init(|| [key(), key()]);
    register(ruby)?;
    // Kept for good: Ruby caches the main Ractor's values, and a fork hands them to the forking one.
    // SAFETY: we have the GVL, and `register` has stored the object.
    raw::protect(|| unsafe {
        let key = std::ptr::with_exposed_provenance_mut(object);
        rb_sys::rb_gc_register_mark_object(rb_sys::rb_ractor_local_storage_value(key));
    })
}

/// The calling Ractor's.
fn register(ruby: &Ruby) -> Result<Arc<Register>, Error> {
    let Some(keys) = KEYS.get() else {
        let message = "call holdfast::ruby::init when the extension is loaded";
        return Err(Error::new(ruby.exception_runtime_error(), message));
    };
    let [object, address] = keys.map(std::ptr::with_exposed_provenance_mut);
    // SAFETY: we have the GVL and `protect` lets Ruby raise. No other thread of this Ractor runs
    // in between, and the Ractor keeps the hidden object, which owns what the address points at.
    raw::protect(|| unsafe {
        if rb_sys::rb_ractor_local_storage_value(address) == raw::NIL {
            let hidden = std::mem::ManuallyDrop::new(Hidden::new(Arc::<Register>::default));
            rb_sys::rb_ractor_local_storage_value_set(object, hidden.object());
            let at = std::ptr::from_ref(hidden.get()).expose_provenance();
            rb_sys::rb_ractor_local_storage_value_set(address, raw::fixnum(at));
        }
        let at = raw::from_fixnum(rb_sys::rb_ractor_local_storage_value(address));
        Arc::clone(&*std::ptr::with_exposed_provenance::<Arc<Register>>(at))
    })
}
