//! Leaves Ruby's symbols to be found in the process that loads the extension.

fn main() {
    // A file that tests/probe has too, since it shares this script.
    println!("cargo::rerun-if-changed=Cargo.toml");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "macos") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-undefined,dynamic_lookup");
    }
}
