//! The data's side of a correlation: block spectra, window energies and masks.

use std::ops::Range;
use std::sync::Arc;

use rustfft::num_complex::{Complex, Complex32, Complex64};

use super::plan::{Layout, Transforms};
use super::wide::Aligned;

/// An f32 transform errs by about 2e-7 of the whole block's norm, which is 1e-4 of a window with
/// this many times less energy. A block that holds both a large earthquake and quiet data is
/// beyond that, and is done in f64.
const SINGLE_RANGE: f64 = 1e6;
/// The same limit for f64. Quieter windows are masked.
const DOUBLE_RANGE: f64 = 1e22;

/// A stretch of one channel, ready to be correlated with any template of one length.
pub struct Spectra {
    pub(super) layout: Layout,
    pub(super) transforms: Arc<Transforms>,
    /// The blocks that are transformed a vector at a time, and the others. A block whose every
    /// lag is masked is in neither.
    pub(super) batches: Vec<Batch>,
    pub(super) blocks: Vec<Block>,
    masked: Vec<Range<usize>>,
}

/// Lags `0..hop` of the block are in the real parts, and `hop..2 * hop` in the imaginary parts.
pub(super) struct Block {
    pub number: usize,
    pub spectrum: Spectrum,
    /// What turns the inverse transform into a correlation with a template of unit norm: one
    /// over the window's norm and the transform's length. Zero for a masked lag. Real and
    /// imaginary parts alternate.
    pub scale: Vec<f32>,
}

/// [`Block`]s side by side, with their bins in the order of the wide transform.
#[derive(Default)]
pub(super) struct Batch {
    pub number: usize,
    pub spectra: Aligned,
    pub scale: Aligned,
}

pub(super) enum Spectrum {
    Single(Vec<Complex32>),
    Double(Vec<Complex64>),
}

impl Spectra {
    /// Prepares every lag at which a `window`-sample template lies within `data`. A lag whose
    /// window touches a masked sample is masked.
    pub fn new(data: &[f32], window: usize) -> Self {
        let layout = Layout::cheapest(window, (data.len() + 1).saturating_sub(window));
        let transforms = Transforms::of_len(layout.transform_len);
        let mut energies = window_energies(data, window);
        let (mut batches, mut blocks) = (Vec::new(), Vec::new());
        for (number, energies) in energies.chunks_mut(2 * layout.hop).enumerate() {
            let data = &data[2 * number * layout.hop..][..energies.len() + window - 1];
            let Some(block) = Block::new(number, data, energies, layout, &transforms) else {
                continue;
            };
            match (
                &block.spectrum,
                transforms.wide.as_ref().filter(|_| layout.width > 1),
            ) {
                (Spectrum::Single(spectrum), Some(plan)) => {
                    let bins = plan.bins.iter().map(|&bin| spectrum[usize::from(bin)]);
                    Batch::for_block(&mut batches, number, layout).put(&block, bins, layout);
                }
                _ => blocks.push(block),
            }
        }
        let mut masked: Vec<Range<usize>> = Vec::new();
        for lag in (0..energies.len()).filter(|&lag| energies[lag].is_nan()) {
            match masked.last_mut() {
                Some(run) if run.end == lag => run.end += 1,
                _ => masked.push(lag..lag + 1),
            }
        }
        Self {
            layout,
            transforms,
            batches,
            blocks,
            masked,
        }
    }

    pub fn lags(&self) -> usize {
        self.layout.lags
    }

    /// The masked lags, in order.
    pub fn masked(&self) -> &[Range<usize>] {
        &self.masked
    }
}

impl Batch {
    fn for_block(batches: &mut Vec<Self>, block: usize, layout: Layout) -> &mut Self {
        let number = block / layout.width;
        if batches.last().is_none_or(|last| last.number != number) {
            let mut batch = Self {
                number,
                ..Self::default()
            };
            batch
                .spectra
                .resize(2 * layout.width * layout.transform_len);
            batch.scale.resize(layout.batch_lags());
            batches.push(batch);
        }
        let last = batches.len() - 1;
        &mut batches[last]
    }

    fn put(&mut self, block: &Block, bins: impl Iterator<Item = Complex32>, layout: Layout) {
        let (width, lane) = (layout.width, block.number % layout.width);
        for (row, bin) in self.spectra.get_mut().chunks_exact_mut(2 * width).zip(bins) {
            (row[lane], row[width + lane]) = (bin.re, bin.im);
        }
        for (row, &scale) in self
            .scale
            .get_mut()
            .chunks_exact_mut(width)
            .zip(&block.scale)
        {
            row[lane] = scale;
        }
    }
}

impl Block {
    /// Sets the energy of every lag that it masks to NaN.
    fn new(
        number: usize,
        data: &[f32],
        energies: &mut [f64],
        layout: Layout,
        fft: &Transforms,
    ) -> Option<Self> {
        let known = |sample: &f32| {
            if sample.is_nan() {
                0.0
            } else {
                f64::from(*sample)
            }
        };
        let total: f64 = data.iter().map(|sample| known(sample).powi(2)).sum();
        let mut quietest = f64::INFINITY;
        for energy in energies.iter_mut() {
            if *energy * DOUBLE_RANGE > total {
                quietest = quietest.min(*energy);
            } else {
                *energy = f64::NAN;
            }
        }
        if quietest.is_infinite() {
            return None;
        }
        // The block is scaled to unit norm, so that the data's units never meet f32's limits.
        let gain = total.sqrt().recip();
        let Layout {
            hop, transform_len, ..
        } = layout;
        let sample = |i: usize| data.get(i).map_or(0.0, known) * gain;
        let packed = (0..transform_len).map(|i| Complex::new(sample(i), sample(hop + i)));
        let spectrum = if quietest * SINGLE_RANGE > total {
            let narrow = |z: Complex64| Complex::new(z.re as f32, z.im as f32);
            let mut spectrum: Vec<_> = packed.map(narrow).collect();
            fft.single.forward.process(&mut spectrum);
            Spectrum::Single(spectrum)
        } else {
            let mut spectrum: Vec<_> = packed.collect();
            fft.double.forward.process(&mut spectrum);
            Spectrum::Double(spectrum)
        };
        let scale = |lag: usize| match energies.get(lag) {
            Some(&energy) if energy > 0.0 => {
                ((total / energy).sqrt() / transform_len as f64) as f32
            }
            _ => 0.0,
        };
        let scale = (0..2 * hop).map(|i| scale(i / 2 + i % 2 * hop)).collect();
        Some(Self {
            number,
            spectrum,
            scale,
        })
    }
}

/// The energy of every window; NaN where it touches a masked sample.
///
/// Nothing is subtracted, because a running sum stays wrong after a large earthquake has passed
/// through it. Instead the data is cut into window-long pieces, and each window is the tail of one
/// piece plus the head of the next.
fn window_energies(data: &[f32], window: usize) -> Vec<f64> {
    let square = |sample: &f32| f64::from(*sample).powi(2);
    let mut energies = vec![0.0; data.len()];
    for (i, (energies, piece)) in energies
        .chunks_mut(window)
        .zip(data.chunks(window))
        .enumerate()
    {
        let mut tail = 0.0;
        for (energy, sample) in energies.iter_mut().zip(piece).rev() {
            tail += square(sample);
            *energy = tail;
        }
        let mut head = 0.0;
        let next = data.get((i + 1) * window..).unwrap_or_default();
        for (energy, sample) in energies[1..].iter_mut().zip(next) {
            head += square(sample);
            *energy += head;
        }
    }
    energies.truncate((data.len() + 1).saturating_sub(window));
    energies
}
