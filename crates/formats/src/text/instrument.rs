//! Reads a channel's sensitivity, units and orientation, which every stations format gives alike.

use aftermatch_core::{ChannelId, Instrument, Quantity};

use super::error::Problem;
use super::field::Field;

/// Standard gravity, in m/s².
const G: f64 = 9.80665;

/// The fields of one epoch. Any may be empty.
pub struct InstrumentFields<'a> {
    pub sensitivity: Field<'a>,
    pub units: Field<'a>,
    pub azimuth: Field<'a>,
    pub dip: Field<'a>,
}

impl InstrumentFields<'_> {
    /// A value that cannot be used is left out, and added to `ignored`.
    pub fn read(&self, channel: Option<&ChannelId>, ignored: &mut Vec<Problem>) -> Instrument {
        let mut usable = |value: Result<Option<f64>, Problem>| {
            value.map_err(|problem| ignored.push(problem)).ok()?
        };
        let units = self.units.given().map(|units| ground_motion(units.text));
        let sensitivity = match units {
            Some(None) if channel.is_none_or(ChannelId::is_seismic) => usable(Err(self
                .units
                .problem("is not a velocity or an acceleration, such as m/s or m/s**2"))),
            Some(None) => None,
            Some(Some((_, unit))) => usable(sensitivity(self.sensitivity)).map(|it| it / unit),
            None => usable(sensitivity(self.sensitivity)),
        };
        Instrument {
            sensitivity,
            quantity: units.flatten().map(|(quantity, _)| quantity),
            // A whole station has no one direction.
            azimuth_deg: channel.and_then(|_| usable(angle(self.azimuth, 360.0))),
            dip_deg: channel.and_then(|_| usable(angle(self.dip, 90.0))),
        }
    }
}

/// One warning for all the values that [`InstrumentFields::read`] left out.
pub fn warning(ignored: &[Problem]) -> Option<String> {
    let first = ignored.first()?;
    let count = ignored.len();
    Some(format!(
        "{count} sensitivities, units or angles are taken as unknown; the first is on {first}"
    ))
}

/// Data centres write 0 for a sensitivity that they do not know.
fn sensitivity(field: Field) -> Result<Option<f64>, Problem> {
    let group = field.text.split_once(',').map(|(_, digits)| digits);
    if group.is_some_and(|it| it.len() == 3 && it.bytes().all(|byte| byte.is_ascii_digit())) {
        return Err(field.problem("may hold a thousands separator; write it without one"));
    }
    match field.given().map(Field::number).transpose()? {
        None | Some(0.0) => Ok(None),
        Some(value) if (1e-12..=1e18).contains(&value.abs()) => Ok(Some(value)),
        Some(_) => Err(field.problem("is not a sensitivity in counts for one unit of motion")),
    }
}

fn angle(field: Field, limit_deg: f64) -> Result<Option<f64>, Problem> {
    let text = field.text.trim_end_matches([' ', '°']);
    match (Field { text, ..field })
        .given()
        .map(Field::number)
        .transpose()?
    {
        Some(degrees) if degrees.abs() > limit_deg => {
            Err(field.problem(format!("is not from -{limit_deg} to {limit_deg} degrees")))
        }
        degrees => Ok(degrees),
    }
}

/// The quantity that `units` measure, and their size in m/s or m/s².
fn ground_motion(units: &str) -> Option<(Quantity, f64)> {
    let mut units = units.to_lowercase().replace("sec", "s").replace('²', "2");
    units.retain(|c| !" *^()".contains(c));
    let (length, time) = match units.as_str() {
        "g" => return Some((Quantity::Acceleration, G)),
        "gal" => return Some((Quantity::Acceleration, 0.01)),
        units => units.split_once('/')?,
    };
    let metres = match length {
        "m" => 1.0,
        "cm" => 1e-2,
        "mm" => 1e-3,
        "um" | "µm" | "μm" => 1e-6,
        "nm" => 1e-9,
        _ => return None,
    };
    match time {
        "s" => Some((Quantity::Velocity, metres)),
        "s2" | "s/s" => Some((Quantity::Acceleration, metres)),
        _ => None,
    }
}
