//! Threads rewire one graph, and what they cut off is collected, cycles and all.

use std::thread;

use holdfast::sync::RwLock;
use holdfast::{Cc, Trace};

#[derive(Trace)]
struct Town {
    name: String,
    roads: RwLock<Vec<Cc<Town>>>,
}

fn town(name: String) -> Cc<Town> {
    Cc::new(Town {
        name,
        roads: RwLock::default(),
    })
}

/// A road runs both ways, so each is a cycle.
fn connect(one: &Cc<Town>, other: &Cc<Town>) {
    one.roads.write().push(other.clone());
    other.roads.write().push(one.clone());
}

/// Also run by the tests.
pub fn main() {
    let capital = town("capital".into());
    thread::scope(|scope| {
        for region in ["north", "south", "east", "west"] {
            let capital = &capital;
            scope.spawn(move || {
                for year in 0..2_000 {
                    let port = town(format!("{region} port {year}"));
                    connect(&port, &town(format!("{region} farm {year}")));
                    // Last year's port and farm still point at each other, and at the capital.
                    capital
                        .roads
                        .write()
                        .retain(|it| !it.name.starts_with(region));
                    connect(capital, &port);
                }
            });
        }
    });

    holdfast::collect_cycles();
    let stats = holdfast::stats();
    println!(
        "{} towns stand, {} were collected",
        stats.live_objects, stats.collected_objects
    );
    assert_eq!(stats.live_objects, 1 + 4 * 2);

    drop(capital);
    assert_eq!(holdfast::shutdown().live_objects, 0);
}
