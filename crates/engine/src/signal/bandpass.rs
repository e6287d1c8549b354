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
    /// The first section's numerator, which is `1 - z^-2` unless the filter also integrates.
    numerator: [f64; 3],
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
            numerator: [1.0, 0.0, -1.0],
            settling: (SETTLED.ln() / slowest.ln()).ceil() as usize,
            state: Default::default(),
            offset: 0.0,
            run: 0,
        }
    }

    /// The same filter, of the input's integral over seconds. Simpson's rule is
    /// `dt/3 (1 + 4 z^-1 + z^-2) / (1 - z^-2)`, and its denominator cancels one section's numerator.
    /// Its phase is exact, and its gain is within 1 % up to a sixth of the rate.
    pub fn integrating(&self, rate_hz: f64) -> Self {
        Self {
            numerator: [1.0, 4.0, 1.0].map(|weight| weight / (3.0 * rate_hz)),
            run: 0,
            ..self.clone()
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
            numerator: b,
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
            let (a, y) = (feedback[0], b[0] * x + state[0][0]);
            state[0] = [b[1] * x + state[0][1] - a[0] * y, b[2] * x - a[1] * y];
            x = y;
            for section in 1..ORDER {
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
    fn the_integrating_filter_turns_acceleration_into_the_filtered_velocity() {
        for tone_hz in [2.0, 5.0, 8.0] {
            let omega = std::f64::consts::TAU * tone_hz;
            let phases = || (0..500).map(|i| omega * f64::from(i) / 50.0);
            let velocity: Vec<_> = phases().map(f64::sin).collect();
            let acceleration: Vec<_> = phases().map(|phase| 9.8 + omega * phase.cos()).collect();
            let mut filter = BandPass::new([2.0, 8.0], 50.0);
            let (mut expected, mut integrated) = (Vec::new(), Vec::new());
            filter
                .integrating(50.0)
                .apply(&acceleration, &mut integrated);
            filter.apply(&velocity, &mut expected);
            assert!((200..500).all(|i| (expected[i] - integrated[i]).abs() < 0.01));
        }
    }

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
