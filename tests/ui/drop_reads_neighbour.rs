//~ TracedTypeMustNotImplementDropUseFinalizeOrASkippedField

use holdfast::{Cc, Trace, sync::Mutex};

#[derive(Trace)]
struct Node(String, Mutex<Option<Cc<Node>>>);

impl Drop for Node {
    fn drop(&mut self) {
        println!("{:?}", self.1.lock().as_ref().map(|next| &next.0));
    }
}

fn main() {}
