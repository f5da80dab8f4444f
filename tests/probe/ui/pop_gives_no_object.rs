//~ expected `Value`, found `Parcel`

pub fn pop(queue: holdfast::ruby::QueueHandle) -> magnus::Value {
    queue.pop().unwrap()
}
