//~ argument #1 of type `&Ruby` is missing

pub fn read(root: holdfast::ruby::Rooted<magnus::Value>) {
    std::thread::spawn(move || root.get().is_ok());
}
