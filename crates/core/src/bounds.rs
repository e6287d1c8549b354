//! The error for a setting that cannot be used, and the check of a number's range.

use std::ops::RangeInclusive;

/// A setting that cannot be used. The message names its key, and says what to write instead.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SettingError {
    #[error("{key} is {value}; use {} to {}", allowed.start(), allowed.end())]
    OutOfRange {
        key: String,
        value: f64,
        allowed: RangeInclusive<f64>,
    },
    #[error("{key} {problem}")]
    Invalid { key: String, problem: String },
}

impl SettingError {
    /// `problem` continues the sentence that `key` begins, as in "is empty; name a file".
    pub fn invalid(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Invalid {
            key: key.into(),
            problem: problem.into(),
        }
    }
}

/// Checks that the setting `key` is in its range. An absent value passes, and NaN does not.
pub fn within(
    key: &str,
    value: impl Into<Option<f64>>,
    allowed: RangeInclusive<f64>,
) -> Result<(), SettingError> {
    match value.into() {
        Some(value) if !allowed.contains(&value) => Err(SettingError::OutOfRange {
            key: key.to_owned(),
            value,
            allowed,
        }),
        _ => Ok(()),
    }
}
