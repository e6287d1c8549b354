//! The engine on simulated networks, in memory and on virtual time.

mod aftershocks;
mod arrival;
mod changes;
mod experiments;
mod faults;
mod instruments;
mod live;
mod neighbours;
mod published;
mod real;
mod ridgecrest;
