//~ cannot return value referencing
use holdfast::ruby::{Queue, SharedRef};
fn keep<'long>(object: magnus::Value) -> Vec<SharedRef<'long, Queue>> {
    vec![SharedRef::new(&object).unwrap()]
}
