//! A small object system. Types are objects, so they are collected too, and the type of types is its
//! own type.

use std::collections::HashMap;

use holdfast::sync::RwLock;
use holdfast::{Cc, Trace, Weak};

#[derive(Clone, Trace)]
enum Value {
    Text(Cc<str>),
    Object(Cc<Object>),
}

#[derive(Default, Trace)]
struct Object {
    /// None only while the type of types is being made.
    class: RwLock<Option<Cc<Object>>>,
    attributes: RwLock<HashMap<&'static str, Value>>,
    /// A type's instances don't stay alive for being listed here.
    instances: RwLock<Vec<Weak<Object>>>,
}

impl Object {
    fn type_of_types() -> Cc<Self> {
        let root = Cc::<Self>::default();
        *root.class.write() = Some(root.clone());
        root
    }

    fn instance_of(class: &Cc<Self>) -> Cc<Self> {
        let object = Cc::new(Self {
            class: Some(class.clone()).into(),
            ..Self::default()
        });
        class.instances.write().push(Cc::downgrade(&object));
        object
    }

    fn class(&self) -> Cc<Self> {
        self.class.read().clone().expect("every object has a type")
    }

    fn set(&self, name: &'static str, value: Value) {
        self.attributes.write().insert(name, value);
    }

    /// Looks in the object, and then in its type.
    fn get(&self, name: &str) -> Option<Value> {
        let own = self.attributes.read().get(name).cloned();
        own.or_else(|| self.class().attributes.read().get(name).cloned())
    }

    fn count_instances(&self) -> usize {
        self.instances
            .read()
            .iter()
            .filter_map(Weak::upgrade)
            .count()
    }
}

/// Also run by the tests.
pub fn main() {
    let root = Object::type_of_types();
    assert!(Cc::ptr_eq(&root.class(), &root));

    let dog = Object::instance_of(&root);
    let rex = Object::instance_of(&dog);
    dog.set("sound", Value::Text("woof".into()));
    dog.set("champion", Value::Object(rex.clone()));

    // An instance keeps its type.
    drop(dog);
    holdfast::collect_cycles();
    assert!(matches!(rex.get("sound"), Some(Value::Text(sound)) if &*sound == "woof"));
    assert_eq!(root.count_instances(), 1);

    // The type and its champion now hold only each other.
    drop(rex);
    holdfast::collect_cycles();
    assert_eq!(root.count_instances(), 0);

    drop(root);
    let stats = holdfast::shutdown();
    println!("{} objects are left", stats.live_objects);
    assert_eq!(stats.live_objects, 0);
}
