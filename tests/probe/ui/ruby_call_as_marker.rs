//~ cannot be shared between threads safely
//~ required by a bound in `GcGuard::acquire_as_gc`

pub fn call(value: magnus::Value, guard: &holdfast::GcGuard) {
    guard.acquire_as_gc(|| value.to_string());
}
