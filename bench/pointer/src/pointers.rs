//! One node type for each pointer: a lock around a `Vec` of pointers.

use std::cell::RefCell;
use std::sync::{self, Arc};

pub trait Pointer: Clone {
    fn new(edges: Vec<Self>) -> Self;
    fn link(&self, target: Self);
    /// Frees all garbage.
    fn collect();
}

pub struct ArcNode(sync::Mutex<Vec<Arc<ArcNode>>>);

impl Pointer for Arc<ArcNode> {
    fn new(edges: Vec<Self>) -> Self {
        Arc::new(ArcNode(edges.into()))
    }

    fn link(&self, target: Self) {
        self.0.lock().unwrap().push(target);
    }

    fn collect() {}
}

#[derive(holdfast::Trace)]
pub struct CcNode(holdfast::sync::Mutex<Vec<holdfast::Cc<CcNode>>>);

impl Pointer for holdfast::Cc<CcNode> {
    fn new(edges: Vec<Self>) -> Self {
        holdfast::Cc::new(CcNode(edges.into()))
    }

    fn link(&self, target: Self) {
        self.0.lock().push(target);
    }

    fn collect() {
        holdfast::collect_cycles();
    }
}

#[derive(dumpster::Trace)]
pub struct DumpsterNode(sync::Mutex<Vec<dumpster::sync::Gc<DumpsterNode>>>);

impl Pointer for dumpster::sync::Gc<DumpsterNode> {
    fn new(edges: Vec<Self>) -> Self {
        dumpster::sync::Gc::new(DumpsterNode(edges.into()))
    }

    fn link(&self, target: Self) {
        self.0.lock().unwrap().push(target);
    }

    fn collect() {
        dumpster::sync::collect();
    }
}

/// rust-cc is for one thread, so its lock is a `RefCell`.
#[derive(rust_cc::Trace, rust_cc::Finalize)]
pub struct RustCcNode(RefCell<Vec<rust_cc::Cc<RustCcNode>>>);

impl Pointer for rust_cc::Cc<RustCcNode> {
    fn new(edges: Vec<Self>) -> Self {
        rust_cc::Cc::new(RustCcNode(edges.into()))
    }

    fn link(&self, target: Self) {
        self.0.borrow_mut().push(target);
    }

    fn collect() {
        rust_cc::collect_cycles();
    }
}
