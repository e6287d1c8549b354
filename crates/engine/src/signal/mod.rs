//! From raw records to filtered samples on one time grid: reordering, masks, resampling, the
//! band-pass and ring buffers. A masked sample is NaN from the mask onward.

mod bandpass;
mod clock_watch;
mod condition;
mod interpolate;
mod mask;
mod reorder;
mod resample;
mod ring;
mod sample_grid;
mod saturation;
mod settings;
mod simd;
mod statistics;

pub use bandpass::BandPass;
pub use clock_watch::ClockWatch;
pub use condition::{Clip, Conditioner, Preprocessor};
pub use interpolate::{parabolic_peak, shifted, value_at};
pub(crate) use mask::{MaskCounts, Masker};
pub use reorder::{Admission, Release, Reorder};
pub use ring::Ring;
pub use sample_grid::SampleGrid;
pub(crate) use saturation::Saturation;
pub use settings::ProcessingSettings;
#[cfg(test)]
pub use simd::on_every_instruction_set;
pub use simd::{dot, vector_lanes, vectorized, with_vectors};
pub use statistics::{SIGMA_PER_MAD, gaussian_tail, median, rms};
