//~ expected #[trace(skip)] on a field or #[trace(finalize)] on the type

#[derive(holdfast::Trace)]
struct Node(#[trace(ignore)] u8);

fn main() {}
