//~ cannot be sent between threads safely
//~ cannot be shared between threads safely

use holdfast::{Cc, Trace};

#[derive(Trace)]
struct Local(#[trace(skip)] std::rc::Rc<()>);

fn main() {
    Cc::new(Local(Default::default()));
}
