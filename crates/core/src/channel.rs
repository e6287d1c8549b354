//! FDSN names of stations and channels.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The instrument codes of sensors of ground motion.
pub(super) const SEISMIC_INSTRUMENTS: &str = "HPLN";

/// A station, written `NET.STA`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct StationId {
    pub network: String,
    pub code: String,
}

/// A channel, written `NET.STA.LOC.CHA`. A blank location is the empty string.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ChannelId {
    pub station: StationId,
    pub location: String,
    pub code: String,
}

/// Text that is not the name of a station or of a channel.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseIdError {
    #[error("`{0}` is not a station written NET.STA")]
    Station(String),
    #[error("`{0}` is not a channel written NET.STA.LOC.CHA")]
    Channel(String),
}

impl StationId {
    pub fn new(network: &str, code: &str) -> Self {
        Self {
            network: normalise_code(network),
            code: normalise_code(code),
        }
    }
}

impl ChannelId {
    pub fn new(network: &str, station: &str, location: &str, code: &str) -> Self {
        let location = normalise_code(location);
        Self {
            station: StationId::new(network, station),
            location: if location == "--" {
                String::new()
            } else {
                location
            },
            code: normalise_code(code),
        }
    }

    /// The second letter of the code, which tells the kind of sensor.
    pub fn instrument_code(&self) -> Option<char> {
        self.code.chars().nth(1)
    }

    /// Whether its code is that of a seismometer, a geophone or an accelerometer.
    pub fn is_seismic(&self) -> bool {
        (self.instrument_code()).is_none_or(|kind| SEISMIC_INSTRUMENTS.contains(kind))
    }

    /// What the components of one sensor share: the location, and the code but for its last letter.
    pub fn sensor(&self) -> (&str, &str) {
        let last = self.code.char_indices().last().map_or(0, |(last, _)| last);
        (&self.location, &self.code[..last])
    }

    /// Whether `other` has the same station code and component, so that it may be this channel
    /// with another network, location or sensor.
    pub fn may_be_renamed_to(&self, other: &Self) -> bool {
        self.station.code == other.station.code
            && self.code.chars().last() == other.code.chars().last()
    }

    /// By its code alone. [`super::Instrument::is_vertical`] knows the dip too.
    pub fn is_vertical(&self) -> bool {
        self.code.ends_with(['Z', 'U', '3'])
    }
}

/// Trims padding and folds case. A dot inside a code would make the written form ambiguous, so it
/// becomes `_`.
fn normalise_code(code: &str) -> String {
    code.trim_matches([' ', '\0'])
        .replace('.', "_")
        .to_ascii_uppercase()
}

impl fmt::Display for StationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{}", self.network, self.code))
    }
}

impl fmt::Display for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{}.{}", self.station, self.location, self.code))
    }
}

impl FromStr for StationId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        match text.split('.').collect::<Vec<_>>()[..] {
            [network, code] => Ok(Self::new(network, code)),
            _ => Err(ParseIdError::Station(text.to_owned())),
        }
    }
}

impl FromStr for ChannelId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        match text.split('.').collect::<Vec<_>>()[..] {
            [network, station, location, code] => Ok(Self::new(network, station, location, code)),
            _ => Err(ParseIdError::Channel(text.to_owned())),
        }
    }
}

macro_rules! stored_as_text {
    ($($id:ty),*) => {$(
        impl TryFrom<String> for $id {
            type Error = ParseIdError;

            fn try_from(text: String) -> Result<Self, ParseIdError> {
                text.parse()
            }
        }

        impl From<$id> for String {
            fn from(id: $id) -> Self {
                id.to_string()
            }
        }

        #[cfg(feature = "openapi")]
        impl utoipa::PartialSchema for $id {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                <String as utoipa::PartialSchema>::schema()
            }
        }

        #[cfg(feature = "openapi")]
        impl utoipa::ToSchema for $id {}
    )*};
}
stored_as_text!(StationId, ChannelId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padded_and_dashed_locations_are_blank() {
        for location in ["", "  ", "--"] {
            let id = ChannelId::new("N ", "ATKH ", location, "EHZ");
            assert_eq!(id.to_string(), "N.ATKH..EHZ");
            assert_eq!("N.ATKH..EHZ".parse(), Ok(id));
        }
    }
}
