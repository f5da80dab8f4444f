//! Pointers stand for their values in serde's data model.

#![cfg(feature = "serde")]

use std::fmt;

use holdfast::{Cc, Untraced, Weak};
use serde::de::{IntoDeserializer, value::Error};
use serde::{Deserialize, Serialize};

/// A formatter is a serializer of scalars and strings.
fn written(value: impl Serialize) -> Option<String> {
    struct Text<T>(T);
    impl<T: Serialize> fmt::Display for Text<T> {
        fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0.serialize(formatter)
        }
    }

    let mut text = String::new();
    fmt::write(&mut text, format_args!("{}", Text(value))).ok()?;
    Some(text)
}

fn read<'de, T: Deserialize<'de>>(input: impl IntoDeserializer<'de, Error>) -> Option<T> {
    T::deserialize(input.into_deserializer()).ok()
}

#[test]
fn writes_the_value() {
    assert_eq!(written(Cc::new(Untraced(7))).unwrap(), "7");
    assert_eq!(written(Cc::<str>::from("text")).unwrap(), "text");
}

#[test]
fn reads_the_value() {
    assert_eq!(read(7_u8), Some(Cc::new(Untraced(7_u8))));
    assert_eq!(read("text"), Some(Cc::<str>::from("text")));
    assert_eq!(read(vec![1_u8, 2]), Some(Cc::<[u8]>::from([1, 2])));
    assert_eq!(read::<Cc<u8>>("text"), None);
    assert_eq!(read::<Weak<u8>>(()).unwrap().strong_count(), 0);
}
