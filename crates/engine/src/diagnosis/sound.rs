//! The data without its faulty channels.

use std::ops::Range;

use crate::measure::Samples;

pub struct SoundChannels<'a, S> {
    pub data: &'a S,
    /// These of the bank's channels read as masked.
    pub left_out: &'a [usize],
}

impl<S: Samples> Samples for SoundChannels<'_, S> {
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        match self.left_out.contains(&channel) {
            true => vec![f32::NAN; range.count()],
            false => self.data.read(channel, band, range),
        }
    }

    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool {
        !self.left_out.contains(&channel) && self.data.clipped_near(channel, range)
    }
}
