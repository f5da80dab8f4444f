//~ cannot be sent between threads safely
//~ Shared<

pub fn len(queue: holdfast::ruby::Shared<holdfast::ruby::Queue>) {
    std::thread::spawn(move || queue.len());
}
