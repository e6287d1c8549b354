use aftermatch_core::testing::seeded;
use fastrand::Rng;
use proptest::prelude::*;

use super::{Correlator, Spectra, Term, reference};
use crate::signal::on_every_instruction_set;

const UNIT: f32 = 10_000.0;

fn noise(rng: &mut Rng, len: usize, size: f32) -> Vec<f32> {
    (0..len).map(|_| (rng.f32() * 2.0 - 1.0) * size).collect()
}

/// Holds the sum over `channels` to the reference within 1e-3, and their masks exactly.
fn check(rng: &mut Rng, window: usize, channels: &[Vec<f32>]) {
    let templates: Vec<Vec<i16>> = channels
        .iter()
        .map(|_| (0..window).map(|_| rng.i16(..)).collect())
        .collect();
    let prepare = || {
        channels
            .iter()
            .map(|data| Spectra::new(data, window))
            .collect::<Vec<_>>()
    };
    let spectra = prepare();
    let mut expected = vec![0.0; spectra[0].lags()];
    for ((template, data), spectra) in templates.iter().zip(channels).zip(&spectra) {
        for (lag, cc) in reference::correlate(template, data).into_iter().enumerate() {
            assert_eq!(
                cc.is_nan(),
                spectra.masked().iter().any(|run| run.contains(&lag))
            );
            expected[lag] += if cc.is_nan() { 0.0 } else { cc };
        }
    }
    on_every_instruction_set(|| {
        let spectra = prepare();
        let terms = templates.iter().zip(&spectra).map(|(template, data)| {
            let norm = template
                .iter()
                .map(|&value| f32::from(value).powi(2))
                .sum::<f32>()
                .sqrt();
            Term {
                data,
                template,
                gain: UNIT / norm,
            }
        });
        let mut out = Vec::new();
        Correlator::default().sum(terms, &mut out);
        assert_eq!(out.len(), expected.len());
        for (lag, (&fast, plain)) in out.iter().zip(&expected).enumerate() {
            let error = (f64::from(fast) / f64::from(UNIT) - plain).abs();
            assert!(error < 1e-3, "off by {error} at lag {lag}");
        }
    });
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn any_lengths_scales_and_masks_equal_the_reference(
        seed: u64, window in 2usize..700, lags in prop_oneof![1usize..400, 400usize..12_000], exponent in -12i32..12,
    ) {
        let mut rng = Rng::with_seed(seed);
        let mut channels = [0; 3].map(|_| noise(&mut rng, lags + window - 1, 10f32.powi(exponent)));
        let hole = rng.usize(..lags);
        channels[0][hole..rng.usize(hole..=lags)].fill(f32::NAN);
        channels[1][rng.usize(..lags)..].fill(0.0);
        check(&mut rng, window, &channels);
    }

    #[test]
    fn unit_noise_beside_a_burst_of_any_size_equals_the_reference(
        seed: u64, at in 0usize..3000, burst in prop_oneof![Just(8e6f32), 1f32..1e3, 1e3f32..1e5],
    ) {
        let mut rng = Rng::with_seed(seed);
        let mut data = noise(&mut rng, [3300, 10_000][at % 2], 1.0);
        data[at..at + 300].iter_mut().for_each(|sample| *sample *= burst);
        check(&mut rng, 200, &[data]);
    }
}
