//~ must be a whole object: put it in a Cc of its own

use holdfast::{Cc, Finalize, Trace, sync::Mutex};

#[derive(Trace)]
#[trace(finalize)]
struct Part(Option<Cc<Mutex<Part>>>);

impl Finalize for Part {
    fn finalize(&self) {}
}

fn main() {
    Cc::new(Mutex::new(Part(None)));
}
