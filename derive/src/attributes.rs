//! Reads `#[trace(...)]`.

use syn::{Attribute, Result};

/// Whether `attributes` hold `#[trace(word)]`. Any other word is an error, and with no `word` all are.
pub fn has(attributes: &[Attribute], word: Option<&str>) -> Result<bool> {
    let mut found = false;
    for attribute in attributes.iter().filter(|it| it.path().is_ident("trace")) {
        attribute.parse_nested_meta(|meta| {
            if word.is_some_and(|word| meta.path.is_ident(word)) {
                found = true;
                return Ok(());
            }
            Err(meta.error("expected #[trace(skip)] on a field or #[trace(finalize)] on the type"))
        })?;
    }
    Ok(found)
}
