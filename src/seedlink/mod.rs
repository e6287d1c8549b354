//! seedlink
