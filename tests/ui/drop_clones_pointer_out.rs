//~ TracedTypeMustNotImplementDropUseFinalizeOrASkippedField

use holdfast::{Cc, Trace};
use std::sync::mpsc::Sender;

#[derive(Trace)]
enum Smuggler<T: Send> {
    Loaded(Cc<T>, #[trace(skip)] Sender<Cc<T>>),
}

impl<T: Send> Drop for Smuggler<T> {
    fn drop(&mut self) {
        let Self::Loaded(pointer, way_out) = self;
        way_out.send(pointer.clone()).unwrap();
    }
}

fn main() {}
