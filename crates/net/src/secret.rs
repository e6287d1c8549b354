//! A password or token in the settings.

use std::fmt;

use aftermatch_core::SettingError;
use serde::{Deserialize, Serialize, Serializer};

const HIDDEN: &str = "(hidden)";

/// A password or token, written literally, as `env:NAME` or as `file:PATH`. Printing or serialising
/// it gives `(hidden)`.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Secret(String);

impl Secret {
    /// Reads the secret's value, which is never empty. `key` is the setting to name in an error.
    pub fn reveal(&self, key: &str) -> Result<String, SettingError> {
        let value = match self.0.split_once(':') {
            Some(("env", name)) => std::env::var(name).map_err(|_| {
                SettingError::invalid(key, format!("names the variable {name}, which is not set"))
            })?,
            Some(("file", path)) => std::fs::read_to_string(path).map_err(|error| {
                SettingError::invalid(key, format!("names the file {path}: {error}"))
            })?,
            _ => self.0.clone(),
        };
        match value.trim_start_matches('\u{feff}').trim() {
            "" => Err(SettingError::invalid(
                key,
                "is empty; give it a value, or leave it out",
            )),
            value => Ok(value.to_owned()),
        }
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(HIDDEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_comes_from_its_file_and_is_never_printed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "\u{feff}hunter2\r\n").unwrap();
        let named = Secret(format!("file:{}", file.path().display()));
        for secret in [named, "hunter2".into()] {
            assert_eq!(secret.reveal("key").unwrap(), "hunter2");
            let printed = format!("{secret:?} {}", serde_json::json!(secret));
            assert!(!printed.contains("hunter2"), "{printed}");
        }
    }

    #[test]
    fn a_missing_secret_names_its_setting() {
        for text in ["env:AFTERMATCH_UNSET", "file:no/such/file", " "] {
            let error = Secret::from(text).reveal("http.token").unwrap_err();
            assert!(error.to_string().starts_with("http.token "), "{error}");
        }
    }
}
