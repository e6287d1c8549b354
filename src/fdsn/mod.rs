//! Clients of the FDSN web services: event, station and dataselect.
//!
//! They rely only on the parameters that every service must support. If a service refuses an
//! optional parameter, the request is repeated without it.

mod client;
mod dataselect;
mod error;
mod event;
mod region;
mod settings;
mod station;

#[cfg(test)]
#[path = "../../tests/support/fdsn.rs"]
mod mock;
#[cfg(test)]
mod tests;

pub use client::Client;
pub use error::Error;
pub use event::{AgencyEvent, EventQuery};
pub use settings::{AgencySettings, DataCenterSettings};
