//! Marking in two steps: copy the references out under the guard, then mark with it released.

use rb_sys::VALUE;

use super::{raw, roots::Roots};
use crate::{cc::no_helping, containers::census::Census};

/// Counts the memory that a [`Container`](super::Container) owns.
///
/// ```
/// use holdfast::ruby::{Container, Marker, Shared, define_class};
/// use magnus::{Class, Ruby, eval};
///
/// struct Buffer(Vec<u8>);
/// impl Container for Buffer {
///     fn mark(&self, marker: &mut Marker) {
///         marker.add_bytes(self.0.capacity());
///     }
/// }
///
/// Ruby::init(|ruby| {
///     holdfast::ruby::init(ruby)?;
///     let object = define_class(ruby, ruby.class_object(), "Buffer")?.obj_alloc()?;
///     let buffer = Shared::initialize(ruby, object, Buffer(vec![0; 4096]))?;
///     ruby.require("objspace")?;
///     let size: usize = eval!(ruby, "ObjectSpace.memsize_of(buffer)", buffer)?;
///     assert!(size > 4096);
///     Ok(())
/// })
/// .unwrap();
/// ```
#[derive(Default)]
pub struct Marker {
    pub(super) census: Census,
}

impl Marker {
    /// Counts memory that the container owns toward `ObjectSpace.memsize_of`.
    pub fn add_bytes(&mut self, bytes: usize) {
        self.census.bytes += bytes;
    }

    pub(super) fn add(&mut self, object: VALUE) {
        self.census.references.push(object as usize);
    }

    /// The body of a mark callback: marks and pins all that `collect` adds.
    pub(super) fn run(collect: impl FnOnce(&mut Marker)) {
        // Its own function, so that everything is dropped before Ruby's jump goes on.
        if let Err(error) = Self::try_run(collect) {
            // SAFETY: Ruby raised this inside `rb_gc_mark`, so our caller expects the jump.
            unsafe { magnus::rb_sys::resume_error(error) }
        }
    }

    fn try_run(collect: impl FnOnce(&mut Marker)) -> Result<(), magnus::Error> {
        let mut marker = Self::default();
        no_helping(|| collect(&mut marker));
        let objects = marker
            .census
            .references
            .iter()
            .map(|&object| object as VALUE);
        let mark_all = || {
            objects
                .clone()
                // SAFETY: this is a mark callback, and the objects were in a live container just now.
                .for_each(|object| unsafe { rb_sys::rb_gc_mark(object) })
        };
        if objects.len() == 0 || raw::is_collecting() {
            mark_all();
            return Ok(());
        }
        // A heap walk, where marking can raise, or allocate and so collect an object that another
        // Ractor has popped since we copied it.
        // SAFETY: containers hold shareable objects, and we have passed no safepoint.
        let _roots = unsafe { Roots::new(objects.clone().collect()) };
        raw::protect(mark_all)
    }
}
