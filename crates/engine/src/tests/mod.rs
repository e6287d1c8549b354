//! The engine on simulated networks, in memory and on virtual time.

mod aftershocks;
mod arrival;
mod backprojection;
mod changes;
mod diagnosis;
mod experiments;
mod faults;
mod instruments;
mod live;
mod magnitudes;
mod neighbours;
mod published;
mod real;
mod real_backprojection;
mod ridgecrest;
