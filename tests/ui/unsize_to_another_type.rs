//~ mismatched types

use holdfast::Cc;

fn main() {
    holdfast::unsize!(Cc::new(String::new()) => str);
}
