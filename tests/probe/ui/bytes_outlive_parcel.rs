//~ cannot return value referencing temporary value

pub fn pop(queue: &holdfast::ruby::QueueHandle) -> &str {
    queue.pop().unwrap().read().unwrap()
}
