//! Parses a single value from a file, and reports errors with its line and name.

use std::fmt;
use std::ops::{Range, RangeInclusive};

use aftermatch_core::{ChannelId, StationId, Time};

use super::error::{Problem, quoted};
use super::times::{self, DateOrder};

/// From the highest summit to below the deepest earthquake.
pub const SOURCE_DEPTHS_KM: RangeInclusive<f64> = -9.0..=800.0;

/// From the deepest trench or borehole to the highest summit.
pub const SENSOR_ELEVATIONS_M: RangeInclusive<f64> = -12_300.0..=9000.0;

/// A table's cell, or an XML element or attribute.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// Trimmed. Empty when the file leaves the value out.
    pub text: &'a str,
    pub line: usize,
    /// The column, element or attribute, as the file names it.
    pub name: &'a str,
}

impl<'a> Field<'a> {
    /// Builds an error about this value. `complaint` follows the value in the message, as in "is
    /// not a number".
    pub fn problem(self, complaint: impl fmt::Display) -> Problem {
        let name = quoted(self.name);
        let message = match self.text {
            "" => format!("{name} is empty; fill it in, or remove the entry"),
            text => format!("{name}: {} {complaint}", quoted(text)),
        };
        Problem::at(self.line, message)
    }

    /// Returns `None` if the text is empty or a placeholder for a missing value, such as `NaN`.
    pub fn given(self) -> Option<Self> {
        let blanks = ["", "-", "--", "nan", "nat", "na", "n/a", "null", "none"];
        let blank = blanks.iter().any(|b| b.eq_ignore_ascii_case(self.text));
        (!blank).then_some(self)
    }

    /// A network, station, location or channel code, which may be blank. Waveform headers are
    /// ASCII, so any other code would match no data.
    fn code(self) -> Result<&'a str, Problem> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if self.text.chars().all(allowed) && !self.text.ends_with('.') {
            Ok(self.text)
        } else {
            Err(self.problem("is not one code of ASCII letters and digits, as in the waveforms"))
        }
    }

    /// Parses this field as a station code in `network`.
    pub fn station(self, network: Self) -> Result<StationId, Problem> {
        self.identifier()?;
        Ok(StationId::new(network.code()?, self.code()?))
    }

    /// Parses this field as a channel code at `location` of `station`.
    pub fn channel(self, station: &StationId, location: Self) -> Result<ChannelId, Problem> {
        let (location, code) = (location.code()?, self.code()?);
        Ok(ChannelId::new(
            &station.network,
            &station.code,
            location,
            code,
        ))
    }

    /// Parses required text, such as an event id. Rejects values that a spreadsheet has corrupted.
    pub fn identifier(self) -> Result<&'a str, Problem> {
        if self.text.is_empty() || self.text.contains(char::is_control) {
            Err(self.problem("holds a line break or a control character; remove it"))
        } else if self.is_spreadsheet_error() {
            Err(self.problem("is a spreadsheet's error; mend the formula"))
        } else if self.text.contains("E+") && self.number().is_ok() {
            Err(self.problem("was rounded by a spreadsheet; format the column as text"))
        } else {
            Ok(self.text)
        }
    }

    pub fn is_spreadsheet_error(self) -> bool {
        ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!"].contains(&self.text)
    }

    pub fn number(self) -> Result<f64, Problem> {
        parse_number(self.text).ok_or_else(|| self.problem("is not a number like -12.5"))
    }

    pub fn latitude(self) -> Result<f64, Problem> {
        self.degrees(['N', 'S'])
            .filter(|degrees| degrees.abs() <= 90.0)
            .ok_or_else(|| self.problem("is not a latitude in decimal degrees, -90 to 90"))
    }

    /// Returns degrees from -180 to 180. The file may also use 0 to 360.
    pub fn longitude(self) -> Result<f64, Problem> {
        self.degrees(['E', 'W'])
            .filter(|degrees| (-180.0..=360.0).contains(degrees))
            .map(|east| if east > 180.0 { east - 360.0 } else { east })
            .ok_or_else(|| self.problem("is not a longitude in decimal degrees, -180 to 360"))
    }

    fn degrees(self, hemispheres: [char; 2]) -> Option<f64> {
        let lettered = self.text.strip_suffix(hemispheres);
        let digits = lettered.unwrap_or(self.text).trim_end_matches([' ', '°']);
        let degrees = parse_number(digits)?;
        match lettered {
            Some(_) if degrees < 0.0 => None,
            Some(_) if self.text.ends_with(hemispheres[1]) => Some(-degrees),
            _ => Some(degrees),
        }
    }

    /// Catalogues write -9, -999, 9.99 or 99 for a magnitude that was not measured.
    pub fn magnitude(self) -> Result<Option<f64>, Problem> {
        match self.given().map(Self::number).transpose()? {
            Some(..=-9.0 | 9.99 | 99.0..) => Ok(None),
            Some(10.0..) => Err(self.problem("is too large for a magnitude")),
            magnitude => Ok(magnitude),
        }
    }

    /// The time of an origin or a pick.
    pub fn time(self, order: Option<DateOrder>) -> Result<Time, Problem> {
        times::instant(self.text, order).map_err(|error| self.problem(error))
    }

    /// Parses the range from this field to `end`. A missing bound is taken from `default`.
    pub fn epoch(self, end: Self, default: &Range<Time>) -> Result<Range<Time>, Problem> {
        let bound = |field: Self, default| match field.given() {
            Some(field) => times::epoch_bound(field.text).map_err(|error| field.problem(error)),
            None => Ok(default),
        };
        Ok(bound(self, default.start)?..bound(end, default.end)?)
    }
}

/// Parses a finite number. Accepts a decimal point or comma, and Unicode minus signs.
pub fn parse_number(text: &str) -> Option<f64> {
    let plain = || text.replace(',', ".").replace(['−', '–'], "-").parse();
    let number: f64 = text.parse().or_else(|_| plain()).ok()?;
    number.is_finite().then_some(number)
}
