//! The client's settings.

use std::path::PathBuf;

use aftermatch_core::SettingError;
use aftermatch_net::Secret;
use serde::{Deserialize, Serialize};

use super::link::is_word;

/// The `[source.link]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientSettings {
    /// The longest wait for a connection or a reply. A keepalive is sent after this long without
    /// data.
    pub timeout_s: f64,
    /// Shortest time between keepalives.
    pub keepalive_s: f64,
    /// The wait before reconnecting doubles from one second up to this.
    pub max_reconnect_s: f64,
    /// The highest protocol version to use. With 3, the client uses v3 even if the server offers
    /// v4.
    pub max_version: u8,
    /// A PEM file of certificate authorities to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    /// A JSON web token.
    pub token: Option<Secret>,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            timeout_s: 20.0,
            // EarthScope's public server allows no shorter interval.
            keepalive_s: 240.0,
            max_reconnect_s: 30.0,
            max_version: 4,
            ca_file: None,
            user: None,
            password: None,
            token: None,
        }
    }
}

impl ClientSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        for (key, seconds) in [
            ("timeout_s", self.timeout_s),
            ("keepalive_s", self.keepalive_s),
            ("max_reconnect_s", self.max_reconnect_s),
        ] {
            if !(0.01..=86_400.0).contains(&seconds) {
                return Err(invalid(
                    key,
                    &format!("is {seconds}; give 0.01 to 86400 seconds"),
                ));
            }
        }
        self.validate_login()?;
        match self.max_version {
            3 | 4 => Ok(()),
            other => Err(invalid("max_version", &format!("is {other}; give 3 or 4"))),
        }
    }

    fn validate_login(&self) -> Result<(), SettingError> {
        let (key, problem) = match (&self.user, &self.password, &self.token) {
            (Some(_), _, Some(_)) | (_, Some(_), Some(_)) => {
                ("token", "is set beside a user or password; keep one kind")
            }
            (Some(_), None, _) => ("user", "needs a password; set that too"),
            (None, Some(_), _) => ("password", "needs a user; set that too"),
            (Some(user), ..) if !is_word(user) => ("user", "is not one word, as SeedLink needs"),
            (Some(_), ..) | (.., Some(_)) if self.max_version == 3 => {
                ("max_version", "is 3, which has no login; remove it")
            }
            _ => return Ok(()),
        };
        Err(invalid(key, problem))
    }
}

fn invalid(key: &str, problem: &str) -> SettingError {
    SettingError::invalid(format!("source.link.{key}"), problem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_out_of_range_is_refused_by_key() {
        assert_eq!(ClientSettings::default().validate(), Ok(()));
        for (key, value) in [
            ("timeout_s", "0"),
            ("keepalive_s", "nan"),
            ("max_reconnect_s", "inf"),
            ("max_version", "2"),
            ("max_version", "3\ntoken = 'a'"),
            ("user", "'me'"),
            ("user", "'m e'\npassword = 'a'"),
            ("password", "'a'"),
            ("token", "'a'\npassword = 'a'"),
        ] {
            let settings: ClientSettings = toml::from_str(&format!("{key} = {value}")).unwrap();
            let error = settings.validate().unwrap_err().to_string();
            assert!(error.starts_with(&format!("source.link.{key} ")), "{error}");
        }
    }
}
