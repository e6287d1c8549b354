use std::f64::consts::TAU;
use std::ops::Range;

use aftermatch_core::testing::seeded;
use aftermatch_core::{Offset, Phase, Segment, Time};
use proptest::prelude::*;
use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

use super::*;

const BAND_HZ: Range<f64> = 2.0..8.0;

fn noiseless(scenario: Scenario) -> Scenario {
    Scenario {
        noise_counts: 0.0,
        ..scenario
    }
}

fn central(magnitude: f64) -> Quake {
    Quake::at(0.0, Offset::zeros(), magnitude)
}

/// The samples within `band_hz`, moved earlier by `advance_s`.
fn filtered(segment: &Segment, band_hz: Range<f64>, advance_s: f64) -> Vec<f64> {
    let length = segment.samples.len().next_power_of_two();
    let mut bins: Vec<Complex64> = segment.samples.iter().map(Complex64::from).collect();
    bins.resize(length, Complex64::ZERO);
    let mut planner = FftPlanner::new();
    planner.plan_fft_forward(length).process(&mut bins);
    for (i, bin) in bins.iter_mut().enumerate() {
        let hz = i as f64 * segment.rate_hz / length as f64;
        let gain = f64::from(band_hz.contains(&hz)) * 2.0 / length as f64;
        *bin *= Complex64::from_polar(gain, TAU * hz * advance_s);
    }
    planner.plan_fft_inverse(length).process(&mut bins);
    bins.iter().map(|bin| bin.re).collect()
}

/// Every channel in a band, from 1 s before to 3 s after a pick that is `late_s` off the truth.
fn windows(
    scenario: &Scenario,
    quake: &Quake,
    phase: Phase,
    band_hz: Range<f64>,
    late_s: f64,
) -> Vec<Vec<f64>> {
    let recording = scenario.recording(quake, "a");
    let window = |segment: &Segment| {
        let pick = recording.event.pick(&segment.channel.station, phase);
        let advance_s = pick.unwrap().seconds_since(segment.start) - 1.0 + late_s;
        filtered(segment, band_hz.clone(), advance_s)[..4 * segment.rate_hz as usize].to_vec()
    };
    recording.segments.iter().map(window).collect()
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.into_iter().collect();
    values.iter().sum::<f64>() / values.len() as f64
}

fn rms(samples: &[f64]) -> f64 {
    mean(samples.iter().map(|x| x * x)).sqrt()
}

fn cc(a: &[f64], b: &[f64]) -> f64 {
    mean(a.iter().zip(b).map(|(a, b)| a * b)) / (rms(a) * rms(b))
}

/// Mean channel CC of S between `from` and events `km` away from it in six directions.
fn likeness(scenario: &Scenario, from: Offset, km: f64) -> f64 {
    let s_at = |offset| {
        windows(
            scenario,
            &Quake::at(0.0, offset, 3.0),
            Phase::S,
            BAND_HZ,
            0.0,
        )
    };
    let template = s_at(from);
    let directions = [Offset::x(), Offset::y(), Offset::z()];
    mean(directions.iter().flat_map(|&d| [d, -d]).map(|direction| {
        let moved = s_at(from + direction * km);
        mean(template.iter().zip(&moved).map(|(a, b)| cc(a, b)))
    }))
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn data_is_the_same_however_the_span_is_cut(
        epoch in -9_000_000_000_000_000_000..9_000_000_000_000_000_000_i64,
        rate_hz in prop::sample::select(vec![1.0, 40.0, 50.0, 249.99998]),
        mut cuts_s in prop::collection::vec(0.0..90.0, 1..30),
    ) {
        let start = Time::from_nanos(epoch);
        let swarm = Swarm {
            start: start.plus_seconds(-60.0),
            duration_s: 150.0,
            events_per_hour: 300.0,
            ..Swarm::default()
        };
        let scenario = Scenario { quakes: swarm.quakes(1), ..Scenario::ring(1, 3, 1.0..200.0, rate_hz) };
        cuts_s.extend([0.0, 90.0]);
        cuts_s.sort_by(f64::total_cmp);
        let span = |s: &[f64]| scenario.waveforms(start.plus_seconds(s[0]), start.plus_seconds(s[1]));
        let pieces = cuts_s.windows(2).flat_map(span).collect();
        prop_assert!(Segment::join(pieces, 1e-6) == span(&[0.0, 90.0]));
    }
}

#[test]
fn the_ground_is_still_until_p_arrives() {
    for scenario in [Scenario::local(1), Scenario::ring(1, 6, 100.0..200.0, 40.0)] {
        let recording = noiseless(scenario).recording(&central(5.0), "a");
        for segment in &recording.segments {
            let pick = recording.event.pick(&segment.channel.station, Phase::P);
            let first_motion = segment.samples.iter().position(|&x| x != 0.0).unwrap();
            let late_s = segment.time_of(first_motion).seconds_since(pick.unwrap());
            assert!((0.0..0.05).contains(&late_s), "{late_s}");
        }
    }
}

#[test]
fn differential_times_match_the_model_to_a_hundredth_of_a_sample() {
    let scenario = Scenario {
        coda_strength: 0.0,
        ..noiseless(Scenario::ring(2, 6, 50.0..200.0, 50.0))
    };
    let moved = Quake::at(86_400.007_3, Offset::new(0.3, -0.2, 0.1), 4.0);
    for phase in [Phase::P, Phase::S] {
        let shifted =
            [-0.0004, 0.0, 0.0004].map(|s| windows(&scenario, &moved, phase, 0.0..25.0, s));
        let templates = windows(&scenario, &central(4.0), phase, 0.0..25.0, 0.0);
        for (i, template) in templates.iter().enumerate() {
            let [before, at, after] = shifted.each_ref().map(|all| cc(template, &all[i]));
            assert!(at > before.max(after).max(0.999), "{before} {at} {after}");
        }
    }
}

#[test]
fn likeness_fades_with_separation_wherever_the_source_is() {
    for (seed, from) in [(1, Offset::zeros()), (2, Offset::new(30.0, -25.0, 2.0))] {
        let scenario = noiseless(Scenario::ring(seed, 40, Scenario::LOCAL_RANGE_KM, 50.0));
        for (km, expected) in [
            (0.05, 0.93..0.975),
            (0.3, 0.75..0.85),
            (1.0, 0.55..0.65),
            (6.0, 0.4..0.5),
        ] {
            let cc = likeness(&scenario, from, km);
            assert!(expected.contains(&cc), "{cc} at {km} km");
        }
    }
}

#[test]
fn a_weak_coda_makes_look_alikes_300_m_apart() {
    let scenario = Scenario {
        coda_strength: 0.25,
        ..noiseless(Scenario::local(1))
    };
    let cc = likeness(&scenario, Offset::zeros(), 0.3);
    assert!((0.95..0.99).contains(&cc), "{cc}");
}

#[test]
fn a_repeat_differs_only_by_ten_to_the_magnitude() {
    let scenario = noiseless(Scenario::local(3));
    let small = scenario.recording(&central(2.0), "a").segments;
    let other_seed = Scenario {
        seed: 9,
        ..scenario
    };
    let large = other_seed.recording(&Quake::at(1e6, Offset::zeros(), 3.0), "b");
    for (small, large) in small.iter().zip(&large.segments) {
        assert!(rms(&small.samples) > 100.0);
        let mut pairs = small.samples.iter().zip(&large.samples);
        assert!(pairs.all(|(small, large)| (10.0 * small - large).abs() <= 5.5));
    }
}

#[test]
fn phases_stations_and_components_do_not_look_alike() {
    let scenario = noiseless(Scenario::ring(4, 10, 40.0..60.0, 50.0));
    let [p, s] =
        [Phase::P, Phase::S].map(|phase| windows(&scenario, &central(3.0), phase, BAND_HZ, 0.0));
    let best = |(a, b): (&Vec<f64>, &Vec<f64>)| {
        let lags = (0..50).map(|lag| cc(&a[25..175], &b[lag..lag + 150]));
        lags.fold(0.0, f64::max)
    };
    for (what, a, b) in [
        ("phases", &p[..], &s[..]),
        ("components of P", &p[..], &p[1..]),
        ("components of S", &s[..], &s[1..]),
        ("stations", &s[..], &s[3..]),
    ] {
        // Unrelated windows this short and narrow reach about 0.4 at their best lag.
        let cc = mean(a.iter().zip(b).map(best));
        assert!(cc < 0.5, "{what}: {cc}");
    }
}

#[test]
fn p_is_vertical_and_radial_and_s_is_horizontal() {
    let scenario = noiseless(Scenario::ring(5, 10, 1.0..5.0, 50.0));
    let far_west = Quake::at(0.0, Offset::new(-80.0, 0.0, 0.0), 3.0);
    let [p, s] = [Phase::P, Phase::S].map(|phase| {
        let all = windows(&scenario, &far_west, phase, BAND_HZ, 0.0);
        [0, 1, 2].map(|component| mean(all[component..].iter().step_by(3).map(|w| rms(w))))
    });
    assert!(p[2] > 1.3 * p[0] && p[0] > 1.5 * p[1], "{p:?}");
    assert!(s[0].min(s[1]) > 1.5 * s[2].max(p[2]), "{s:?}");
}

#[test]
fn magnitude_zero_is_as_strong_as_the_noise_at_20_km() {
    let scenario = Scenario::ring(6, 20, 18.0..18.5, 50.0);
    let level = |scenario: &Scenario, magnitude| {
        rms(&windows(scenario, &central(magnitude), Phase::S, BAND_HZ, 0.0).concat())
    };
    let snr = level(&noiseless(scenario.clone()), 0.0) / level(&scenario, -9.0);
    assert!((0.9..1.1).contains(&snr), "{snr}");
}

#[test]
fn the_spectrum_follows_the_dominant_frequency_and_is_not_aliased() {
    for (dominant_hz, rate_hz) in [(6.0, 50.0), (6.0, 40.0), (1.5, 20.0), (120.0, 1000.0)] {
        let scenario = Scenario {
            dominant_hz,
            ..noiseless(Scenario::ring(7, 4, Scenario::LOCAL_RANGE_KM, rate_hz))
        };
        let segments = scenario.recording(&central(3.0), "a").segments;
        let density = |from_hz: f64, to_hz: f64| {
            let level = |segment| rms(&filtered(segment, from_hz..to_hz, 0.0));
            mean(segments.iter().map(level)) / (to_hz - from_hz).sqrt()
        };
        let near = |ratio: f64| density(0.9 * ratio * dominant_hz, 1.1 * ratio * dominant_hz);
        for ratio in [0.33, 2.3] {
            let share = near(ratio) / near(1.0);
            assert!((0.1..0.7).contains(&share), "{share} at {ratio}");
        }
        assert!(density(0.48 * rate_hz, 0.5 * rate_hz) < 0.01 * near(1.0));
    }
}

#[test]
fn noise_is_gaussian_white_and_independent() {
    let hour = |seed| {
        Scenario::ring(seed, 1, 8.0..9.0, 50.0)
            .waveforms(Scenario::START, Scenario::START.plus_seconds(3600.0))
    };
    let (channels, other_seed) = (hour(1), hour(2));
    let noise = &channels[0].samples;
    assert!((rms(noise) - 20.0).abs() < 0.1 && mean(noise.clone()).abs() < 0.15);
    let kurtosis = mean(noise.iter().map(|x| (x / 20.0).powi(4)));
    assert!((kurtosis - 3.0).abs() < 0.08, "{kurtosis}");
    for other in [&noise[1..], &channels[1].samples, &other_seed[0].samples] {
        assert!(cc(noise, other).abs() < 0.01);
    }
}

#[test]
fn a_large_earthquake_clips_at_24_bits() {
    for segment in Scenario::local(1).recording(&central(7.0), "a").segments {
        assert!(segment.samples.iter().all(|x| x.fract() == 0.0));
        let extremes = [f64::min, f64::max].map(|f| segment.samples.iter().copied().fold(0.0, f));
        assert_eq!(extremes, [-8_388_608.0, 8_388_607.0]);
    }
}

#[test]
fn the_inventory_places_every_channel_within_the_ring() {
    let scenario = Scenario::local(8);
    let (inventory, channels) = (scenario.inventory(), scenario.channels());
    assert_eq!(channels.len(), 30);
    for channel in &channels {
        let position = inventory.site(channel, Scenario::START).unwrap().position;
        assert!((8.0..30.0).contains(&Scenario::CENTRE.epicentral_km(&position)));
        assert!((-1.0..=0.0).contains(&position.depth_km));
    }
}
