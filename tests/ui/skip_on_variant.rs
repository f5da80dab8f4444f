//~ expected #[trace(skip)] on a field or #[trace(finalize)] on the type

#[derive(holdfast::Trace)]
enum Node {
    #[trace(skip)]
    Leaf(u8),
}

fn main() {}
