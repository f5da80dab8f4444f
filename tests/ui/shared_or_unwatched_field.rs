//~ the collector can't see through `Arc<
//~ the collector can't see through `std::sync::Mutex<
//~ the collector can't see through `OnceLock<
//~ add #[derive(Trace)] to the type, or #[trace(skip)] to the field
//~ use those in `holdfast::sync`

use holdfast::{Cc, Trace};

#[derive(Trace)]
struct Node {
    shared: std::sync::Arc<Cc<Node>>,
    locked: std::sync::Mutex<Cc<Node>>,
    once: std::sync::OnceLock<Cc<Node>>,
}

fn main() {}
