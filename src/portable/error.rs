//! [`ParcelError`], and the path to the field that it is about.

use std::fmt;

use super::{Flaw, Reader, Token};

/// Why a value can't become a parcel, or a parcel can't be read as the type that was asked for.
///
/// Its message names the field. In a Ruby method, `?` turns it into a `TypeError`.
///
/// ```
/// use holdfast::ruby::Parcel;
///
/// let error = Parcel::new(&[(1, "a")])?.read::<Vec<(u8, u8)>>().unwrap_err();
/// assert_eq!(error.to_string(), r#"invalid type: string "a", expected u8 at [0][1]"#);
/// # Ok::<(), holdfast::ruby::ParcelError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParcelError(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    message: String,
    /// How Ruby would reach the field, such as `[:user][0]`.
    path: String,
}

impl ParcelError {
    #[cold]
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self(Box::new(Details {
            message: message.to_string(),
            path: String::new(),
        }))
    }

    /// The error of the collection that has the field at `index`.
    #[cold]
    pub(super) fn inside(mut self, index: impl fmt::Display) -> Self {
        self.0.path.insert_str(0, &format!("[{index}]"));
        self
    }

    /// The same for the value of the key that `key` reads next.
    #[cold]
    pub(super) fn under(self, mut key: Reader<'_>) -> Self {
        let text =
            |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(40)]).into_owned();
        self.inside(match key.token() {
            Ok(Token::Symbol(name)) => format!(":{}", text(name)),
            Ok(Token::Text(name)) => format!("{:?}", text(name)),
            Ok(Token::Unsigned(number)) => number.to_string(),
            Ok(Token::Signed(number)) => number.to_string(),
            _ => "...".into(),
        })
    }
}

impl From<Flaw> for ParcelError {
    fn from(flaw: Flaw) -> Self {
        Self::new(flaw.message().to_string_lossy())
    }
}

impl fmt::Display for ParcelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { message, path } = &*self.0;
        match path.is_empty() {
            true => f.write_str(message),
            false => write!(f, "{message} at {path}"),
        }
    }
}

impl std::error::Error for ParcelError {}

impl serde::ser::Error for ParcelError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for ParcelError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}
