//~ can't derive Trace for a union

#[derive(holdfast::Trace)]
union Bits {
    number: u8,
}

fn main() {}
