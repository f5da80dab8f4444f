//~ `Node` has #[trace(finalize)] but doesn't implement `Finalize`

#[derive(holdfast::Trace)]
#[trace(finalize)]
struct Node;

fn main() {}
