//! How a channel turns ground motion into counts.

use serde::{Deserialize, Serialize};

use super::{ChannelId, Offset};

/// A channel within this many degrees of the plumb line is a vertical. The three axes of a
/// symmetric triaxial sensor are 55 degrees from it.
const VERTICAL_WITHIN_DEG: f64 = 30.0;

/// What a sensor's output is proportional to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Quantity {
    Velocity,
    Acceleration,
}

/// What the stations file says about one epoch of a channel. Any part may be absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Instrument {
    /// Counts for 1 m/s, or for 1 m/s² of acceleration. It is finite and not zero. A negative value
    /// reverses the channel.
    pub sensitivity: Option<f64>,
    pub quantity: Option<Quantity>,
    /// Clockwise from north.
    pub azimuth_deg: Option<f64>,
    /// Down from the horizontal, so -90 is up.
    pub dip_deg: Option<f64>,
}

impl Instrument {
    /// The declared quantity, or else the one that the channel's code implies.
    pub fn quantity_of(&self, channel: &ChannelId) -> Quantity {
        self.quantity.unwrap_or(match channel.instrument_code() {
            Some('N' | 'G') => Quantity::Acceleration,
            _ => Quantity::Velocity,
        })
    }

    /// The unit vector, east, north and up, of the motion that gives positive counts. An angle that
    /// is not declared is taken from a code that ends in Z, U, N or E.
    pub fn direction_of(&self, channel: &ChannelId) -> Option<Offset> {
        let dip = self.dip_of(channel)?.to_radians();
        let azimuth_deg = self.azimuth_deg.or(match channel.code.chars().last() {
            Some('N') => Some(0.0),
            Some('E') => Some(90.0),
            _ => (dip.cos() < 0.1).then_some(0.0),
        })?;
        let (east, north) = azimuth_deg.to_radians().sin_cos();
        Some(Offset::new(east * dip.cos(), north * dip.cos(), -dip.sin()))
    }

    /// The dip decides, and the channel's code only where there is none.
    pub fn is_vertical(&self, channel: &ChannelId) -> bool {
        match self.dip_of(channel) {
            Some(dip_deg) => dip_deg.abs() >= 90.0 - VERTICAL_WITHIN_DEG,
            None => channel.is_vertical(),
        }
    }

    fn dip_of(&self, channel: &ChannelId) -> Option<f64> {
        match (channel.code.chars().last(), self.dip_deg) {
            // Some files have zeros for angles that nobody filled in.
            (Some('Z'), Some(0.0)) | (Some('Z' | 'U'), None) => Some(-90.0),
            (Some('N' | 'E'), None) => Some(0.0),
            (Some('1' | '2'), None) => self.azimuth_deg.map(|_| 0.0),
            (_, dip_deg) => dip_deg,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dip_decides_what_is_vertical_and_the_code_fills_in_for_it() {
        let is_vertical = |code, dip_deg| {
            let instrument = Instrument {
                dip_deg,
                ..Instrument::default()
            };
            instrument.is_vertical(&ChannelId::new("BP", "A", "", code))
        };
        assert!(is_vertical("DP1", Some(-90.0)) && is_vertical("DP1", Some(90.0)));
        assert!(!is_vertical("DP3", Some(0.0)) && !is_vertical("HHU", Some(-35.3)));
        assert!(is_vertical("DP3", None) && is_vertical("HHZ", Some(0.0)));
    }
}
