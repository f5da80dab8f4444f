//! Concurrent containers that a garbage collector can mark safely, and a thread-safe pointer that
//! collects cycles.
