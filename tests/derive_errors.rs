//! Programs that must not build. Each in `tests/ui` lists, after `//~`, what the compiler must say.
//!
//! Only those phrases are compared, so the tests hold across compiler versions.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Builds `program` against `library`, and returns the errors.
fn build(program: &Path, library: &Path) -> Result<(), String> {
    let output = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
        .args([
            "--edition=2024",
            "--emit=llvm-ir",
            "--out-dir",
            env!("CARGO_TARGET_TMPDIR"),
        ])
        .arg(format!("--extern=holdfast={}", library.display()))
        .arg(format!(
            "-Ldependency={}",
            library.parent().unwrap().display()
        ))
        .arg(program)
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    if output.status.success() {
        Ok(())
    } else {
        Err(errors)
    }
}

fn files(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

/// The newest build of the crate that this compiler can build a correct program against.
fn library(control: &Path) -> PathBuf {
    let mut builds = files(env::current_exe().unwrap().parent().unwrap());
    builds.retain(|path| {
        let name = path.file_name().unwrap().to_string_lossy();
        name.starts_with("libholdfast-") && name.ends_with(".rlib")
    });
    builds.sort_by_key(|path| path.metadata().unwrap().modified().unwrap());
    let works = |library: &PathBuf| {
        build(control, library)
            .inspect_err(|it| eprintln!("{it}"))
            .is_ok()
    };
    builds
        .into_iter()
        .rfind(works)
        .expect("the control must build")
}

#[test]
fn misuse_is_refused_with_a_clear_message() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/ui");
    let control = directory.join("control.rs");
    let library = library(&control);
    for program in files(&directory).iter().filter(|it| **it != control) {
        let name = program.display();
        let errors = build(program, &library).expect_err(&format!("{name} was accepted"));
        let source = fs::read_to_string(program).unwrap();
        // At the start of a line, where the compiler doesn't quote them back.
        let phrases: Vec<_> = source
            .lines()
            .filter_map(|line| line.strip_prefix("//~ "))
            .collect();
        assert!(!phrases.is_empty(), "{name} expects nothing");
        for phrase in phrases {
            assert!(
                errors.contains(phrase),
                "{name}: no {phrase:?} in:\n{errors}"
            );
        }
    }
}
