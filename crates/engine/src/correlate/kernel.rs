//! The template's side of a correlation: the loop in which the monitor spends its time.

use rustfft::FftNum;
use rustfft::num_complex::Complex;

use super::order;
use super::plan::Pair;
use super::spectra::{Spectra, Spectrum};
use super::wide::{Aligned, Job};
use crate::signal::{vectorized, with_vectors};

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
    wide: Aligned,
    /// Arranged as [`super::plan::Layout::place`] says.
    sums: Aligned,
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
        self.sums.resize(layout.batches() * layout.batch_lags());
        // The first term can write the sums, unless it has a batch missing.
        let mut is_first = terms
            .peek()
            .is_some_and(|term| term.data.batches.len() == layout.batches());
        if !is_first {
            self.sums.get_mut().fill(0.0);
        }
        for term in terms {
            assert_eq!(term.data.layout, layout);
            self.add(term, std::mem::take(&mut is_first));
        }
        order::append(self.sums.get(), layout, out);
    }

    fn add(&mut self, term: Term<'_>, overwrite: bool) {
        let Spectra {
            layout,
            transforms,
            batches,
            blocks,
            ..
        } = term.data;
        (self.single.has_template, self.double.has_template) = (false, false);
        for batch in batches {
            vectorized(
                #[inline(always)]
                || self.single.transform_template(term, &transforms.single),
            );
            self.wide.resize(batch.spectra.get().len());
            with_vectors(Job {
                plan: transforms
                    .wide
                    .as_ref()
                    .expect("a layout is wide only at such lengths"),
                template: &self.single.template,
                data: batch.spectra.get(),
                scale: batch.scale.get(),
                sums: &mut self.sums.get_mut()[batch.number * layout.batch_lags()..]
                    [..layout.batch_lags()],
                overwrite,
                work: self.wide.get_mut(),
            });
        }
        vectorized(
            #[inline(always)]
            || {
                for block in blocks {
                    let sums = &mut self.sums.get_mut()[layout.place(block.number)..];
                    match &block.spectrum {
                        Spectrum::Single(spectrum) => {
                            let raw = self.single.correlate(spectrum, term, &transforms.single);
                            for ((sum, scale), raw) in sums.iter_mut().zip(&block.scale).zip(raw) {
                                *sum += raw * scale;
                            }
                        }
                        Spectrum::Double(spectrum) => {
                            let raw = self.double.correlate(spectrum, term, &transforms.double);
                            let sums = sums.iter_mut().step_by(layout.width);
                            for ((sum, scale), raw) in sums.zip(&block.scale).zip(raw) {
                                *sum += *raw as f32 * scale;
                            }
                        }
                    }
                }
            },
        );
    }
}

impl<T: FftNum + From<f32> + bytemuck::Pod> Workspace<T> {
    #[inline(always)]
    fn transform_template(&mut self, Term { template, gain, .. }: Term<'_>, fft: &Pair<T>) {
        if std::mem::replace(&mut self.has_template, true) {
            return;
        }
        let zero = Complex::new(T::zero(), T::zero());
        for buffer in [&mut self.template, &mut self.input, &mut self.output] {
            buffer.resize(fft.len, zero);
        }
        self.scratch.resize(fft.scratch_len, zero);
        let (samples, padding) = self.input.split_at_mut(template.len());
        for (sample, &value) in samples.iter_mut().zip(template) {
            *sample = Complex::new(T::from(f32::from(value) * gain), T::zero());
        }
        padding.fill(zero);
        let Self {
            input,
            template,
            scratch,
            ..
        } = self;
        fft.forward
            .process_outofplace_with_scratch(input, template, scratch);
    }

    /// `IFFT(data * conj(FFT(template)))[t] = sum_j template[j] * data[t + j]`, times the length,
    /// as real and imaginary parts in turn. The template is real, so the two stretches of data
    /// stay in their own parts.
    #[inline(always)]
    fn correlate(&mut self, data: &[Complex<T>], term: Term<'_>, fft: &Pair<T>) -> &[T] {
        self.transform_template(term, fft);
        for ((product, d), t) in self.input.iter_mut().zip(data).zip(&self.template) {
            *product = Complex::new(d.re * t.re + d.im * t.im, d.im * t.re - d.re * t.im);
        }
        let Self {
            input,
            output,
            scratch,
            ..
        } = self;
        fft.inverse
            .process_outofplace_with_scratch(input, output, scratch);
        bytemuck::cast_slice(output)
    }
}
