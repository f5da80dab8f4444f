//~ Ruby frees the container under a `Shared` that is kept off the stack
#![deny(deprecated)]
pub fn keep(_: Vec<holdfast::ruby::Shared<holdfast::ruby::Queue>>) {}
