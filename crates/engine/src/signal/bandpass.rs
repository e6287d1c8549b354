//! The causal Butterworth band-pass that templates and data both pass through.

use iir_filters::filter_design::{FilterType, butter};

/// The filter's order, or number of corners. An even order has only complex poles, which pair up
/// into sections.
const ORDER: usize = 4;
/// After a start, output is masked until the transient has fallen to this share of its size.
const SETTLED: f64 = 0.01;

#[derive(Clone, Debug)]
pub struct BandPass {
    gain: f64,
    /// Each section is `(1 - z^-2) / (1 + a[0] z^-1 + a[1] z^-2)`.
    feedback: [[f64; 2]; ORDER],
    settling: usize,
    state: [[f64; 2]; ORDER],
    /// The first input of this run. Removing it keeps a DC offset from ringing the filter.
    offset: f64,
    /// Inputs since the last masked one.
    run: usize,
}

impl BandPass {
    /// The band must have passed [`super::ProcessingSettings::validate`].
    pub fn new([low_hz, high_hz]: [f64; 2], rate_hz: f64) -> Self {
        let design = butter(ORDER as u32, FilterType::BandPass(low_hz, high_hz), rate_hz)
            .expect("a validated band lies between zero and the Nyquist frequency");
        let poles: Vec<_> = design.p.iter().filter(|pole| pole.im > 0.0).collect();
        let slowest = poles.iter().map(|pole| pole.norm()).fold(0.0, f64::max);
        Self {
            gain: design.k,
            feedback: std::array::from_fn(|i| [-2.0 * poles[i].re, poles[i].norm_sqr()]),
            settling: (SETTLED.ln() / slowest.ln()).ceil() as usize,
            state: Default::default(),
            offset: 0.0,
            run: 0,
        }
    }

    /// Samples masked after every start.
    pub fn settling(&self) -> usize {
        self.settling
    }

    pub fn restart(&mut self) {
        self.run = 0;
    }

    /// Replaces `out` with the filtered `input`. A masked input restarts the filter.
    pub fn apply(&mut self, input: &[f64], out: &mut Vec<f32>) {
        out.resize(input.len(), 0.0);
        // Copies stay in registers.
        let Self {
            gain,
            feedback,
            settling,
            mut state,
            mut offset,
            mut run,
        } = *self;
        for (out, &sample) in out.iter_mut().zip(input) {
            if run == 0 {
                (state, offset) = ([[0.0; 2]; ORDER], sample);
            }
            run = if sample.is_nan() { 0 } else { run + 1 };
            let mut x = (sample - offset) * gain;
            for section in 0..ORDER {
                let (a, y) = (feedback[section], x + state[section][0]);
                state[section] = [state[section][1] - a[0] * y, -x - a[1] * y];
                x = y;
            }
            *out = if run > settling { x as f32 } else { f32::NAN };
        }
        (self.state, self.offset, self.run) = (state, offset, run);
    }
}

#[cfg(test)]
mod tests {
    use iir_filters::filter::{DirectForm1, Filter};
    use iir_filters::sos::zpk2sos;

    use super::*;

    #[test]
    fn it_equals_the_designs_own_cascade_and_ignores_an_offset() {
        let design = butter(4, FilterType::BandPass(2.0, 8.0), 50.0).unwrap();
        let mut plain = DirectForm1::new(&zpk2sos(&design, None).unwrap());
        let input: Vec<f64> = (0..400).map(|i| f64::from(i * i % 17)).collect();
        let raised: Vec<f64> = input.iter().map(|x| x + 5e4).collect();
        let (mut filter, mut out) = (BandPass::new([2.0, 8.0], 50.0), Vec::new());
        filter.apply(&raised, &mut out);
        for (i, (&x, &y)) in input.iter().zip(&out).enumerate() {
            let expected = plain.filter(x) as f32;
            assert!(if i < filter.settling() {
                y.is_nan()
            } else {
                (y - expected).abs() < 1e-4
            });
        }
        assert!((50..100).contains(&filter.settling()));
    }
}
