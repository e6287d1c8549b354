//! The template's side of a correlation: the loop in which the monitor spends its time.

use rustfft::FftNum;
use rustfft::num_complex::{Complex, Complex32};

use super::plan::Pair;
use super::spectra::{Spectra, Spectrum};
use crate::signal::vectorized;

/// One channel of a sum of correlations.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub data: &'a Spectra,
    pub template: &'a [i16],
    /// The output for a perfect match, divided by the template's norm.
    pub gain: f32,
}

/// Working memory, one for each thread.
#[derive(Default)]
pub struct Correlator {
    single: Workspace<f32>,
    double: Workspace<f64>,
    sums: Vec<Complex32>,
}

#[derive(Default)]
struct Workspace<T> {
    /// Spectrum of the current term's template, once `has_template`.
    template: Vec<Complex<T>>,
    has_template: bool,
    input: Vec<Complex<T>>,
    output: Vec<Complex<T>>,
    scratch: Vec<Complex<T>>,
}

impl Correlator {
    /// Appends the sum of the terms' correlations at every lag to `out`. A masked lag adds
    /// nothing. The terms' data must be equally long, and so must their templates.
    pub fn sum<'a>(&mut self, terms: impl IntoIterator<Item = Term<'a>>, out: &mut Vec<i16>) {
        let mut terms = terms.into_iter().peekable();
        let Some(layout) = terms.peek().map(|term| term.data.layout) else {
            return;
        };
        self.sums.clear();
        self.sums
            .resize(layout.blocks() * layout.hop, Complex32::default());
        let first = out.len();
        out.resize(first + 2 * self.sums.len(), 0);
        vectorized(
            #[inline(always)]
            || {
                for term in terms {
                    debug_assert_eq!(term.data.layout, layout);
                    self.add(term);
                }
                let blocks = out[first..].chunks_exact_mut(2 * layout.hop);
                for (block, sums) in blocks.zip(self.sums.chunks_exact(layout.hop)) {
                    let (early, late) = block.split_at_mut(layout.hop);
                    for ((early, late), sum) in early.iter_mut().zip(late).zip(sums) {
                        (*early, *late) = (round(sum.re), round(sum.im));
                    }
                }
            },
        );
        out.truncate(first + layout.lags);
    }

    #[inline(always)]
    fn add(
        &mut self,
        Term {
            data,
            template,
            gain,
        }: Term<'_>,
    ) {
        (self.single.has_template, self.double.has_template) = (false, false);
        let sums = self.sums.chunks_exact_mut(data.layout.hop);
        for (block, sums) in data.blocks.iter().zip(sums) {
            let Some(block) = block else { continue };
            let sums = parts_mut(sums).iter_mut().zip(parts(&block.scale));
            match &block.spectrum {
                Spectrum::Single(spectrum) => {
                    let raw =
                        self.single
                            .correlate(spectrum, template, gain, &data.transforms.single);
                    for ((sum, scale), raw) in sums.zip(parts(raw)) {
                        *sum += raw * scale;
                    }
                }
                Spectrum::Double(spectrum) => {
                    let raw =
                        self.double
                            .correlate(spectrum, template, gain, &data.transforms.double);
                    for ((sum, scale), raw) in sums.zip(parts(raw)) {
                        *sum += *raw as f32 * scale;
                    }
                }
            }
        }
    }
}

impl<T: FftNum + From<f32>> Workspace<T> {
    /// `IFFT(data * conj(FFT(template)))[t] = sum_j template[j] * data[t + j]`, times the length.
    /// The template is real, so the two stretches of data stay in their own parts.
    #[inline(always)]
    fn correlate(
        &mut self,
        data: &[Complex<T>],
        template: &[i16],
        gain: f32,
        fft: &Pair<T>,
    ) -> &[Complex<T>] {
        let zero = Complex::new(T::zero(), T::zero());
        if !self.has_template {
            for buffer in [&mut self.template, &mut self.input, &mut self.output] {
                buffer.resize(data.len(), zero);
            }
            let scratch = [&fft.forward, &fft.inverse].map(|fft| fft.get_outofplace_scratch_len());
            self.scratch.resize(scratch[0].max(scratch[1]), zero);
            let (samples, padding) = self.input.split_at_mut(template.len());
            for (sample, &value) in samples.iter_mut().zip(template) {
                *sample = Complex::new(T::from(f32::from(value) * gain), T::zero());
            }
            padding.fill(zero);
            (fft.forward).process_outofplace_with_scratch(
                &mut self.input,
                &mut self.template,
                &mut self.scratch,
            );
            self.has_template = true;
        }
        for ((product, d), t) in self.input.iter_mut().zip(data).zip(&self.template) {
            *product = Complex::new(d.re * t.re + d.im * t.im, d.im * t.re - d.re * t.im);
        }
        (fft.inverse).process_outofplace_with_scratch(
            &mut self.input,
            &mut self.output,
            &mut self.scratch,
        );
        &self.output
    }
}

#[inline(always)]
fn parts<T: bytemuck::Pod>(values: &[Complex<T>]) -> &[T] {
    bytemuck::cast_slice(values)
}

#[inline(always)]
fn parts_mut(values: &mut [Complex32]) -> &mut [f32] {
    bytemuck::cast_slice_mut(values)
}

/// Rounds a value within i16's range. Adding 1.5 * 2^23 leaves the integer in the low bits, which
/// vectorises; `as i16` checks for overflow and does not.
#[inline(always)]
fn round(value: f32) -> i16 {
    (value + 12_582_912.0).to_bits() as i16
}
