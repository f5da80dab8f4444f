//~ cannot be sent between threads safely

static LOCK: holdfast::sync::Mutex<()> = holdfast::sync::Mutex::new(());

fn main() {
    let guard = LOCK.lock();
    std::thread::spawn(move || drop(guard));
}
