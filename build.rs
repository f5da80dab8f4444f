//! Tells the `ruby` feature which Ruby it is built for.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "ruby")]
    rb_sys_env::activate().expect("rb-sys describes the Ruby that it found");
}
