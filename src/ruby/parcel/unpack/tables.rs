//! Fills rebuilt Hashes and Sets.
//!
//! Every function needs the GVL, a live Hash or Set and pinned values, and lets Ruby raise.

use rb_sys::{ID, VALUE};

use crate::ruby::{
    gc::pins::Pins,
    parcel::format::Op,
    vm::{
        call::call_core,
        globals,
        raw::{self, Header},
        version,
    },
};

/// In a cyclic parcel a key may be unfinished when its table's turn comes, and so have the wrong
/// `hash`, or equal another. Such tables are filled last. It lives on the stack.
pub(super) struct Postponed {
    /// For each record, the table and then its contents.
    values: Pins,
    records: Vec<Record>,
    /// How many records have been filled once.
    filled: usize,
    /// Objects whose own `freeze` could freeze a part that is still being filled.
    to_freeze: Pins,
}

struct Record {
    at: std::ops::Range<usize>,
    expected: usize,
    /// How many entries its last filling gave it.
    reached: usize,
    freeze: bool,
}

impl Postponed {
    pub(super) fn new() -> Self {
        Self {
            values: Pins::new(),
            records: Vec::new(),
            filled: 0,
            to_freeze: Pins::new(),
        }
    }

    /// Sees each step that gives `values` to `object`, and returns true if it takes the step over.
    #[cold]
    pub(super) unsafe fn takes(&mut self, op: Op, object: VALUE, values: &[VALUE]) -> bool {
        let stride = if op == Op::Pairs { 2 } else { 1 };
        // SAFETY: the caller's promise.
        unsafe {
            match op {
                Op::Pairs | Op::Members => {
                    if values
                        .iter()
                        .step_by(stride)
                        .all(|&key| raw::is_known_shareable(raw::value(key)))
                    {
                        return false;
                    }
                    let start = self.values.len();
                    [object]
                        .iter()
                        .chain(values)
                        .for_each(|&value| self.values.push(value));
                    let (at, expected) = (start..self.values.len(), values.len() / stride);
                    self.records.push(Record {
                        at,
                        expected,
                        reached: 0,
                        freeze: false,
                    });
                    true
                }
                Op::Freeze => {
                    let record = self
                        .records
                        .last_mut()
                        .filter(|it| self.values[it.at.start] == object);
                    record.map(|record| record.freeze = true).is_some()
                }
                Op::OwnFreeze => {
                    self.to_freeze.push(object);
                    true
                }
                // User code is about to look at its arguments.
                Op::MarshalLoad | Op::Bounds => {
                    self.fill_new();
                    false
                }
                _ => false,
            }
        }
    }

    unsafe fn fill_new(&mut self) {
        for record in &mut self.records[self.filled..] {
            // SAFETY: the caller's promise.
            unsafe { record.fill(&self.values) };
        }
        self.filled = self.records.len();
    }

    /// Call it once every object is built.
    #[cold]
    pub(super) unsafe fn finish(&mut self) {
        let ids = &globals::get().ids;
        // SAFETY: the caller's promise; the tables are pinned.
        unsafe {
            self.fill_new();
            // A key may be one of these tables, so filling one can tell another's keys apart.
            let mut growing = true;
            while std::mem::take(&mut growing) {
                for record in self
                    .records
                    .iter_mut()
                    .filter(|it| it.reached < it.expected)
                {
                    let (table, before) = (self.values[record.at.start], record.reached);
                    if !Header::of(table).is_frozen() {
                        call_on_table(table, ids.clear, &[]);
                        record.fill(&self.values);
                        growing |= record.reached > before;
                    }
                }
            }
            for record in &self.records {
                let table = self.values[record.at.start];
                if !Header::of(table).is_frozen() {
                    call_on_table(
                        table,
                        if is_hash(table) {
                            ids.rehash
                        } else {
                            ids.reset
                        },
                        &[],
                    );
                }
                if record.freeze {
                    rb_sys::rb_obj_freeze(table);
                }
            }
            (self.to_freeze.iter()).for_each(|&object| super::own_freeze(object));
        }
    }
}

impl Record {
    unsafe fn fill(&mut self, values: &[VALUE]) {
        let (table, contents) = (
            values[self.at.start],
            &values[self.at.start + 1..self.at.end],
        );
        // SAFETY: the caller's promise.
        unsafe {
            fill(table, contents);
            self.reached = raw::from_fixnum(call_on_table(table, globals::get().ids.size, &[]));
        }
    }
}

unsafe fn is_hash(table: VALUE) -> bool {
    // SAFETY: the caller's promise.
    unsafe { Header::of(table) }.kind() == rb_sys::RUBY_T_HASH
}

/// Calls a method of Hash or of Set, whichever `table` is.
pub(super) unsafe fn call_on_table(table: VALUE, method: ID, arguments: &[VALUE]) -> VALUE {
    // SAFETY: the caller's promise.
    unsafe {
        let core = if is_hash(table) {
            rb_sys::rb_cHash
        } else {
            globals::get().set
        };
        call_core(table, core, method, arguments)
    }
}

/// Adds keys and values to a Hash, or members to a Set.
#[inline]
pub(super) unsafe fn fill(table: VALUE, values: &[VALUE]) {
    // SAFETY: the caller's promise.
    unsafe {
        if version::HAS_CORE_SET && !is_hash(table) {
            return values
                .iter()
                .for_each(|&member| version::add_to_set(table, member));
        }
        let pairs = values.as_chunks().0;
        // This call takes fewer steps a pair, but it checks nothing and may copy a String. And it
        // leaves a lone pair out of the index of a table that has room for many.
        if pairs.len() > 1
            && !Header::of(table).is_frozen()
            && pairs.iter().all(|&[key, _]| is_simple_key(key))
        {
            return rb_sys::rb_hash_bulk_insert(values.len() as _, values.as_ptr(), table);
        }
        for &[key, value] in pairs {
            rb_sys::rb_hash_aset(table, key, value);
        }
    }
}

/// Whether any Hash takes `key` as it is, and hashes it with no method call.
#[inline]
pub(super) unsafe fn is_simple_key(key: VALUE) -> bool {
    // SAFETY: the caller's promise.
    let header = raw::is_heap(key).then(|| unsafe { Header::of(key) });
    header.is_none_or(|it| {
        it.kind() == rb_sys::RUBY_T_SYMBOL || it.is_plain_string() && it.is_frozen()
    })
}
