//! Normalised cross-correlation (Zhang & Wen 2015, eq. 4), by overlap-save FFT. The `direct` module
//! sums it in the time domain, for the few lags around one match.
//!
//! Everything that depends on the data alone is worked out once, in [`Spectra`], and shared by
//! all templates. A template's own spectrum is not kept: taking it costs one transform, and lets
//! every call use the transform length that suits it, short when live and long in a backlog.

mod direct;
mod kernel;
mod order;
mod plan;
#[cfg(test)]
mod reference;
mod spectra;
#[cfg(test)]
mod tests;
mod wide;

pub use direct::{add_correlation, correlation, cosine};
pub use kernel::{Correlator, Term};
pub use plan::efficient_lags;
pub use spectra::Spectra;
