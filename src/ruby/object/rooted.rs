//! [`Rooted`]: a Ruby object that a native thread keeps.

use std::{collections::BTreeMap, fmt, sync::Arc};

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
        hidden::{Batch, Contents},
        parcel,
        ractor_local::RactorLocal,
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
        let register = REGISTER.get(ruby)?;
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

    /// The object. It raises `Holdfast::Error` if that is another Ractor's, and `RuntimeError` once Ruby is
    /// freeing all objects at exit.
    pub fn get(&self, ruby: &Ruby) -> Result<T, Error> {
        let register = REGISTER.get(ruby)?;
        match &*self.root {
            Root::Owned { by, .. } if !Arc::ptr_eq(by, &register) => Err(Error::new(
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

/// One Ractor's unshareable roots.
type Register = Lock<Objects>;

#[derive(Default)]
struct Objects {
    objects: BTreeMap<u64, VALUE>,
    issued: u64,
}

impl Contents for Arc<Register> {
    fn mark(&self) {
        let fill = |batch: &mut Batch| {
            self.with(|all| {
                batch.fill(all.objects.range(batch.next..).map(|(&key, &it)| (key, it)))
            })
        };
        // SAFETY: this is a mark callback, and the objects are rooted.
        unsafe { Batch::mark_all(fill) }
    }
}

static REGISTER: RactorLocal<Register> = RactorLocal::new();

/// Call it in the main Ractor, as `require` does.
pub(in crate::ruby) fn install(ruby: &Ruby) -> Result<(), Error> {
    REGISTER.install(ruby)
}
