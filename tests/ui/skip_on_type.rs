//~ expected #[trace(skip)] on a field or #[trace(finalize)] on the type

#[derive(holdfast::Trace)]
#[trace(skip)]
struct Node(u8);

fn main() {}
