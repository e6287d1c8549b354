//! SeedLink v3 and v4: a client that follows live stations, and a server that replays records.
//!
//! This crate is internal to aftermatch, and its interface may change in any release.

mod client;
pub mod command;
pub mod frame;
mod server;

pub use client::{ClientSettings, Content, Delivery, LinkStatus, Subscription, follow, is_address};
pub use command::Version;
pub use server::{Pace, serve, serve_recent};

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod tests;
