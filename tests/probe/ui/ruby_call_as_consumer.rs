//~ cannot be shared between threads safely
//~ required by a bound in `GcGuard::acquire_as_consumer`

pub fn allocate(ruby: &magnus::Ruby, guard: &holdfast::GcGuard) {
    guard.acquire_as_consumer(|| ruby.str_new("may start a GC").len());
}
