//~ can't derive Trace for a type that borrows

#[derive(holdfast::Trace)]
struct View<'text>(&'text str);

fn main() {}
