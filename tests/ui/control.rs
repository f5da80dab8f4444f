// What the other programs here try to do, done properly. It must build.
#![forbid(unsafe_code)]
#![deny(warnings)]

use holdfast::{Cc, Finalize, Trace, sync::Mutex};

#[derive(Trace)]
#[trace(finalize)]
struct Node {
    next: Mutex<Option<Cc<Node>>>,
    #[trace(skip)]
    file: Option<std::fs::File>,
}

impl Finalize for Node {
    fn finalize(&self) {
        println!("{:?}", self.next.lock().as_ref().map(|next| &next.file));
    }
}

fn main() {
    Cc::new(Node { next: Mutex::new(None), file: None });
}
