//~ call to unsafe function

use holdfast::Cc;

fn main() {
    holdfast::unsize!(Cc::<[u8; 1]>::from_raw(std::ptr::null()) => [u8]);
}
