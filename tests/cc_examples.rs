//! Runs the pointer's examples, which assert their own results.

#[path = "../examples/bounded_buffer.rs"]
mod bounded_buffer;
#[path = "../examples/object_system.rs"]
mod object_system;
#[path = "../examples/shared_graph.rs"]
mod shared_graph;

/// One test, since each example counts all the objects in the process.
#[test]
fn the_examples_run() {
    shared_graph::main();
    object_system::main();
    bounded_buffer::main();
}
