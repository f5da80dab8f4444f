//~ cannot be shared between threads safely
//~ `Ruby`

pub fn pop(ruby: &'static magnus::Ruby, queue: holdfast::ruby::QueueHandle) {
    std::thread::spawn(move || queue.pop().unwrap().into_value(ruby).is_ok());
}
