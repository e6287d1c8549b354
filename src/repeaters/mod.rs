//! repeaters
