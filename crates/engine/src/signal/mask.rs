//! Finds raw samples that are not ground motion: flat stretches, spikes and clipping.
//!
//! A sample is held back only while its classification depends on the next ones. The result does
//! not depend on where packets end.

use std::ops::Range;

/// A run of equal samples marks a dead channel when it lasts this long and has this many samples. A
/// quiet channel with a coarse digitiser has shorter runs.
const FLAT_S: f64 = 1.0;
const FLAT_SAMPLES: usize = 32;
/// Equal samples are clipped when they are this many, at the stream's extreme, and were reached by
/// a step this large in counts. Real ground motion that fast does not stop at once.
const CLIP_SAMPLES: usize = 3;
const CLIP_STEP: f64 = 256.0;
/// The ends of the range of 24-bit and 32-bit digitisers.
const FULL_SCALE: [f64; 4] = [8_388_607.0, 8_388_608.0, 2_147_483_647.0, 2_147_483_648.0];
/// A spike jumps by this many usual steps, lasts at most `SPIKE_WIDTH` samples, and then stays
/// within this fraction of its height for `SPIKE_CALM`. An onset does not come back to rest.
const SPIKE_RATIO: f64 = 20.0;
const SPIKE_WIDTH: usize = 2;
const SPIKE_CALM: usize = 4;
/// The usual step is averaged over about this many samples.
const MEMORY: f64 = 64.0;

/// Samples masked so far, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MaskCounts {
    pub flat: u64,
    pub spikes: u64,
    pub clipped: u64,
}

#[derive(Clone, Debug)]
pub struct Masker {
    flat_len: usize,
    undecided: Vec<f64>,
    /// The last good sample.
    previous: Option<f64>,
    usual_step: f64,
    extremes: [f64; 2],
    /// A flat or clipped value that is still going on.
    stuck: Option<(f64, Fault)>,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Flat,
    Spike,
    Clipped,
}

enum Verdict {
    Good(usize),
    Bad(usize, Fault),
    NeedMore,
}

impl Masker {
    pub fn new(rate_hz: f64) -> Self {
        Self {
            flat_len: FLAT_SAMPLES.max((FLAT_S * rate_hz) as usize),
            undecided: Vec::new(),
            previous: None,
            usual_step: 0.0,
            extremes: [f64::MAX, f64::MIN],
            stuck: None,
        }
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck.is_some()
    }

    /// Replaces `out` with the samples that can now be judged, the bad ones as NaN. Returns where
    /// in `out` the clipped ones are.
    pub fn apply(
        &mut self,
        input: &[f64],
        out: &mut Vec<f64>,
        counts: &mut MaskCounts,
    ) -> Vec<Range<usize>> {
        let mut clipped = Vec::new();
        out.clear();
        out.append(&mut self.undecided);
        out.extend_from_slice(input);
        let mut at = 0;
        while at < out.len() {
            at += self.pass_ordinary(&out[at..]);
            match self.judge(&out[at..]) {
                Verdict::Good(len) => {
                    self.accept(out[at]);
                    at += len;
                }
                Verdict::Bad(len, fault) => {
                    self.stuck = (!matches!(fault, Fault::Spike)).then_some((out[at], fault));
                    out[at..at + len].fill(f64::NAN);
                    *match fault {
                        Fault::Flat => &mut counts.flat,
                        Fault::Spike => &mut counts.spikes,
                        Fault::Clipped => &mut counts.clipped,
                    } += len as u64;
                    clipped.extend(matches!(fault, Fault::Clipped).then_some(at..at + len));
                    at += len;
                }
                Verdict::NeedMore => break,
            }
        }
        self.undecided.extend(out.drain(at..));
        clipped
    }

    /// Accepts the leading samples that [`Self::judge`] would clearly pass, and returns their
    /// number.
    fn pass_ordinary(&mut self, ahead: &[f64]) -> usize {
        let (Some(mut previous), None) = (self.previous, self.stuck) else {
            return 0;
        };
        let (mut usual, [mut low, mut high]) = (self.usual_step, self.extremes);
        let mut count = 0;
        for pair in ahead.windows(2) {
            let (sample, step) = (pair[0], (pair[0] - previous).abs());
            if !(step <= SPIKE_RATIO * usual && sample != pair[1] && sample.abs() < FULL_SCALE[0]) {
                break;
            }
            usual = averaged(usual, step);
            low = if sample < low { sample } else { low };
            high = if sample > high { sample } else { high };
            previous = sample;
            count += 1;
        }
        (self.previous, self.usual_step, self.extremes) = (Some(previous), usual, [low, high]);
        count
    }

    fn accept(&mut self, sample: f64) {
        let step = (sample - self.previous.unwrap_or(sample)).abs();
        self.usual_step = averaged(self.usual_step, step);
        self.extremes = [self.extremes[0].min(sample), self.extremes[1].max(sample)];
        self.previous = Some(sample);
        self.stuck = None;
    }

    /// Judges the first sample of `ahead`, with those that equal it.
    fn judge(&self, ahead: &[f64]) -> Verdict {
        let sample = ahead[0];
        // Beyond this a sample cannot be squared in f32; it is garbage, like NaN and infinity.
        if sample.is_nan() || sample.abs() > 1e18 {
            return Verdict::Bad(1, Fault::Spike);
        }
        let run = ahead.iter().take_while(|&&next| next == sample).count();
        if let Some((_, fault)) = self.stuck.filter(|&(value, _)| value == sample) {
            return Verdict::Bad(run, fault);
        }
        if FULL_SCALE.contains(&sample.abs()) {
            return Verdict::Bad(run, Fault::Clipped);
        }
        if run >= self.flat_len {
            return Verdict::Bad(run, Fault::Flat);
        }
        if run == ahead.len() {
            return Verdict::NeedMore;
        }
        let previous = self.previous.unwrap_or(sample);
        let step = (sample - previous).abs();
        let extreme = sample <= self.extremes[0] || sample >= self.extremes[1];
        if run >= CLIP_SAMPLES && extreme && step >= CLIP_STEP {
            // Zeros far from the signal are a digitiser's filler, not its limit.
            return Verdict::Bad(
                run,
                if sample == 0.0 {
                    Fault::Flat
                } else {
                    Fault::Clipped
                },
            );
        }
        if step > SPIKE_RATIO * self.usual_step && self.usual_step > 0.0 {
            let Some(ahead) = ahead.get(..SPIKE_WIDTH + SPIKE_CALM) else {
                return Verdict::NeedMore;
            };
            let calm = |later: &f64| (later - previous).abs() * SPIKE_RATIO < step;
            if let Some(width) = (1..=SPIKE_WIDTH).find(|&width| ahead[width..].iter().all(calm)) {
                return Verdict::Bad(width, Fault::Spike);
            }
        }
        Verdict::Good(run)
    }
}

fn averaged(usual: f64, step: f64) -> f64 {
    if usual == 0.0 {
        step
    } else {
        usual * (1.0 - 1.0 / MEMORY) + step / MEMORY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise() -> Vec<f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..1000).map(|_| f64::from(rng.i32(-50..50))).collect()
    }

    /// Indices masked, which must not depend on the packet size.
    fn masked(samples: &[f64]) -> (Vec<usize>, MaskCounts) {
        let [whole, single] = [samples.len(), 1].map(|packet| {
            let (mut masker, mut counts) = (Masker::new(50.0), MaskCounts::default());
            let (mut all, mut out) = (Vec::new(), Vec::new());
            for packet in samples.chunks(packet) {
                masker.apply(packet, &mut out, &mut counts);
                all.extend(&out);
            }
            let bad = (0..all.len()).filter(|&i| f64::is_nan(all[i]));
            (bad.collect::<Vec<_>>(), counts)
        });
        assert_eq!(whole, single);
        whole
    }

    #[test]
    fn a_spike_and_a_flat_stretch_are_masked_exactly() {
        let mut samples = noise();
        samples[100] = 1e7;
        samples[300..400].fill(7.5);
        let (bad, counts) = masked(&samples);
        assert_eq!(bad, [100].into_iter().chain(300..400).collect::<Vec<_>>());
        assert_eq!(
            counts,
            MaskCounts {
                flat: 100,
                spikes: 1,
                clipped: 0
            }
        );
    }

    #[test]
    fn a_sudden_strong_onset_is_kept_until_it_clips() {
        let mut samples = noise();
        for (i, sample) in samples[500..560].iter_mut().enumerate() {
            *sample += 1e6 * (i as f64 * 0.3).sin();
        }
        assert!(masked(&samples).0.is_empty());
        samples
            .iter_mut()
            .for_each(|sample| *sample = sample.clamp(-6e5, 6e5));
        let (bad, counts) = masked(&samples);
        assert!(counts.clipped > 20 && bad.iter().all(|&i| samples[i].abs() == 6e5));
    }
}
