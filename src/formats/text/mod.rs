//! Stations, catalogues, picks and velocity models.
