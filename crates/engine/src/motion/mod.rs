//! Ground motion in place of counts.
//!
//! A template's window is one [`Component`] of a station's motion: what one channel recorded, with
//! the gain and orientation that it had then. Data of any other time is converted to that
//! component when it is read, as a weighted sum of the channels that were running. Nothing after
//! this module knows about epochs.

mod axis;
mod component;
mod mix;
mod recorded;
mod timeline;

pub use axis::SensorKind;
pub use component::{Component, Shortcoming};
pub use mix::Channels;
pub use recorded::Recorded;
pub use timeline::Timeline;
