//! The `[http]` table.

use std::net::{Ipv4Addr, SocketAddr};

use aftermatch_core::SettingError;
use aftermatch_formats::text::write::AUTHOR;
use aftermatch_net::Secret;
use serde::{Deserialize, Serialize};
use url::Url;

/// The maximum length of an agency's id in QuakeML.
const AUTHOR_CHARACTERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
    pub read_token: Option<Secret>,
    pub origins: Vec<String>,
    pub public_url: Option<String>,
    pub author: String,
    /// The address of map tiles for the dashboard, with `{z}`, `{x}` and `{y}`.
    pub map_tiles: Option<String>,
    /// The attribution that the tiles' provider requires.
    pub map_credit: Option<String>,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            token: None,
            read_token: None,
            origins: Vec::new(),
            public_url: None,
            author: AUTHOR.into(),
            map_tiles: None,
            map_credit: None,
        }
    }
}

impl HttpSettings {
    /// Checks everything but the tokens, so that commands which do not serve HTTP can run without
    /// access to them.
    pub fn validate(&self) -> Result<(), SettingError> {
        for origin in self.origins.iter().filter(|origin| *origin != "*") {
            if web_address(origin).is_none_or(|url| url.path() != "/" || origin.contains('*')) {
                let problem = format!(
                    "has {origin:?}; write a scheme and a host without a path, such as \
                     \"https://quakes.example.org\", or \"*\" alone"
                );
                return Err(SettingError::invalid("http.origins", problem));
            }
        }
        if (self.public_url.as_ref()).is_some_and(|url| web_address(url).is_none()) {
            let problem = "is not an address like \"https://monitor.example.org\", without a \
                           user, a query or a fragment";
            return Err(SettingError::invalid("http.public_url", problem));
        }
        let author = &self.author;
        if !(1..=AUTHOR_CHARACTERS).contains(&author.chars().count())
            || author.contains(|c: char| c.is_control() || "|,".contains(c))
        {
            let problem = format!(
                "is {author:?}; use 1 to {AUTHOR_CHARACTERS} characters, without `|` or `,`"
            );
            return Err(SettingError::invalid("http.author", problem));
        }
        if let Some(tiles) = &self.map_tiles {
            let is_web = tiles.starts_with("https://") || tiles.starts_with("http://");
            if !is_web || !["{z}", "{x}", "{y}"].iter().all(|it| tiles.contains(it)) {
                let problem =
                    "is not an address like \"https://tiles.example.org/{z}/{x}/{y}.png\"";
                return Err(SettingError::invalid("http.map_tiles", problem));
            }
        }
        Ok(())
    }

    /// Reads and checks the tokens. The commands that serve HTTP call this.
    pub fn check_tokens(&self) -> Result<(), SettingError> {
        super::Guard::new(self).map(drop)
    }

    /// The prefix of links to this server, without a trailing slash.
    pub fn public_base(&self) -> Option<String> {
        let url = web_address(self.public_url.as_ref()?)?;
        Some(url.as_str().trim_end_matches('/').to_owned())
    }
}

/// An HTTP or HTTPS address to which a path can be added, and which holds no password.
pub fn web_address(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().or(url.query()).or(url.fragment()).is_none()
    })
}
