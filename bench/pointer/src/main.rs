//! `Cc` beside `Arc`, dumpster and rust-cc. An argument such as `clone|trees` picks rows by name.
//!
//! Each measurement runs in a process of its own, so that none inherits another's heap.

mod pointers;
mod work;

use std::process::Command;
use std::sync::Arc;
use std::{env, thread};

use holdfast::{Cc, CollectorMode};
use pointers::Pointer;

type Ours = Cc<pointers::CcNode>;
type Std = Arc<pointers::ArcNode>;
type Dumpster = dumpster::sync::Gc<pointers::DumpsterNode>;
type RustCc = rust_cc::Cc<pointers::RustCcNode>;

/// A contestant's name and its measurement. The others are compared to a row's first.
type Entry = (&'static str, fn() -> f64);

const RUNS: usize = 5;

macro_rules! all_collectors {
    ($work:ident, $depth:expr $(, $more:expr)*) => {
        &[
            ("Cc", || work::$work::<Ours>($depth)),
            $($more,)*
            ("dumpster", || work::$work::<Dumpster>($depth)),
            ("rust-cc", || work::$work::<RustCc>($depth)),
        ]
    };
}

const ROWS: &[(&str, &[Entry])] = &[
    (
        "deref, ns",
        &[
            ("Cc", || work::read(Cc::new)),
            ("Box", || work::read(Box::new)),
        ],
    ),
    (
        "clone and drop, tracked, ns",
        &[
            ("Cc", || {
                work::clone_and_drop(<Ours as Pointer>::new(Vec::new()))
            }),
            ("Arc", || {
                work::clone_and_drop(<Std as Pointer>::new(Vec::new()))
            }),
            ("dumpster", || {
                work::clone_and_drop(<Dumpster as Pointer>::new(Vec::new()))
            }),
        ],
    ),
    (
        "clone and drop, untracked, ns",
        &[
            ("Cc", || work::clone_and_drop(Cc::new(0))),
            ("Arc", || work::clone_and_drop(Arc::new(0))),
        ],
    ),
    (
        "make and drop 200 bytes, ns",
        &[
            ("Cc", work::bytes::<Cc<[u8]>>),
            ("Arc", work::bytes::<Arc<[u8]>>),
        ],
    ),
    (
        "binary trees of 2^10, ns a node",
        all_collectors!(trees, 10, ("Arc", || work::trees::<Std>(10))),
    ),
    (
        "binary trees of 2^17, ns a node",
        all_collectors!(trees, 17, ("Arc", || work::trees::<Std>(17))),
    ),
    (
        "parent links, 2^10, ns a node",
        all_collectors!(trees_with_parents, 10),
    ),
    (
        "parent links, 2^14, leaves first, ns a node",
        all_collectors!(trees_from_leaves, 14),
    ),
    (
        "parent links, 2^17, ns a node",
        all_collectors!(trees_with_parents, 17),
    ),
    (
        "slowest step, ms",
        &[
            ("Cc", || {
                with_collections(|| work::slowest_step::<Ours>(|| ()))
            }),
            ("Cc, cooperative", || {
                holdfast::set_collector_mode(CollectorMode::Cooperative);
                with_collections(|| work::slowest_step::<Ours>(|| _ = holdfast::collect_step(32)))
            }),
            ("rust-cc", || work::slowest_step::<RustCc>(|| ())),
        ],
    ),
    (
        "collecting a ring, ns an object",
        &[
            ("1 million", || work::collect_ring::<Ours>(1_000_000)),
            ("10 million", || work::collect_ring::<Ours>(10_000_000)),
        ],
    ),
    (
        "most garbage held, worst run, thousands",
        &[
            ("1 thread", || most_garbage(1)),
            ("8 threads", || most_garbage(8)),
        ],
    ),
];

/// Checks that the collector really ran beside the steps that were timed.
fn with_collections(measure: fn() -> f64) -> f64 {
    // The steps make three million objects beside half a million.
    let watcher = thread::spawn(|| {
        let mut most = 0;
        while holdfast::stats().collected_objects < 3_000_000 {
            most = most.max(holdfast::stats().live_objects);
            thread::sleep(std::time::Duration::from_millis(20));
        }
        most
    });
    let figure = measure();
    assert!(
        watcher.join().unwrap() < 2_000_000,
        "garbage was left until the end"
    );
    figure
}

/// Makes two million dead objects as fast as it can, and never asks for a collection.
fn most_garbage(threads: usize) -> f64 {
    let make = move || {
        let batch = |_| {
            (0..100).for_each(|_| drop(work::small_cycle::<Ours>()));
            holdfast::stats().live_objects
        };
        (0..10_000 / threads).map(batch).max()
    };
    let workers: Vec<_> = (0..threads).map(|_| thread::spawn(make)).collect();
    let most = workers
        .into_iter()
        .filter_map(|it| it.join().unwrap())
        .max();
    most.unwrap() as f64 / 1e3
}

fn measure_apart(row: usize, entry: usize) -> f64 {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command
        .args(["--one", &row.to_string(), &entry.to_string()])
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout)
        .trim()
        .parse()
        .unwrap()
}

fn main() {
    let arguments: Vec<_> = env::args().skip(1).collect();
    if let [_, row, entry] = &arguments[..] {
        let measure = ROWS[row.parse::<usize>().unwrap()].1[entry.parse::<usize>().unwrap()].1;
        // malloc takes locks once a process has had a second thread, so let it do that for everyone.
        thread::spawn(|| ()).join().unwrap();
        return println!("{}", measure());
    }
    for (row, (name, entries)) in ROWS.iter().enumerate() {
        if arguments
            .first()
            .is_some_and(|words| !words.split('|').any(|it| name.contains(it)))
        {
            continue;
        }
        let pick = if name.contains("worst") {
            f64::max
        } else {
            f64::min
        };
        let mut figures = vec![f64::NAN; entries.len()];
        for _ in 0..RUNS {
            for (entry, figure) in figures.iter_mut().enumerate() {
                *figure = pick(*figure, measure_apart(row, entry));
            }
        }
        println!("{name}");
        for ((contestant, _), figure) in entries.iter().zip(&figures) {
            let ratio = figures[0] / figure;
            println!("  {contestant:<16} {figure:>9.2}   first / this = {ratio:.3}");
        }
    }
}
