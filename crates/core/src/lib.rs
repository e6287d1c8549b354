//! The types that every part of aftermatch shares: time, channel ids, stations, picks, events,
//! geodesy and travel times.
//!
//! This crate is internal to aftermatch, and its interface may change in any release.

mod bank;
mod bounds;
mod catalog;
mod change;
mod channel;
mod digits;
mod event;
mod geo;
mod health;
mod instrument;
mod inventory;
mod network;
mod relocation;
mod repeater;
mod segment;
mod time;
mod travel;

pub use bank::{
    Entry, Lineage, Rescan, RescanCause, TemplateListing, TemplateSource, TemplateState,
    TemplateSummary,
};
pub use bounds::{SettingError, within};
pub use catalog::{KnownEvent, Phase, Pick, Recording};
pub use channel::{ChannelId, ParseIdError, StationId};
pub use digits::rounded;
pub use event::{
    Action, Arrival, Change, ChannelMatch, Event, Flag, MagnitudeType, Method, Review, Status,
    Uncertainty,
};
pub use geo::{DEGREE_KM, EARTH_RADIUS_KM, Offset, Position};
pub use health::{ChannelFault, ChannelHealth, ChannelState};
pub use instrument::{Instrument, Quantity};
pub use inventory::{Inventory, Site};
pub use network::{Aliases, Network};
pub use relocation::{Origin, Relocation, RelocationMethod, Unbonded};
pub use repeater::{Evidence, Family, Repeater, Verdict, VerdictReason};
pub use segment::Segment;
pub use time::{BadTime, DAY_S, Time};
pub use travel::{Layer, Ray, VelocityModel, VelocityModelError};

#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
