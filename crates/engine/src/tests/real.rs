//! The same experiments on real earthquakes of the Hi-net swarm, scaled down into noise.

use aftermatch_core::testing::reference;
use aftermatch_core::{Event, KnownEvent, Network, Recording, Segment, Time};
use aftermatch_formats::text::{read_catalog, read_stations, read_velocity_model};
use aftermatch_formats::waveform::Archive;

use super::experiments::limit;
use crate::EngineMode;
use crate::simulate::Scenario;
use crate::testing::rig::{METHODS, at, engine, scan};

/// Seconds after its origin that a cut of an earthquake lasts, and between two cuts.
const CUT_S: f64 = 22.0;
const SPACING_S: f64 = 30.0;

struct Swarm {
    network: Network,
    recordings: Vec<Recording>,
    /// Every earthquake known in the recording: its time and magnitude.
    published: Vec<KnownEvent>,
    /// A stretch of the set's own background, by its RMS on each channel.
    noise_counts: Vec<f64>,
}

/// One of the swarm's earthquakes, put at a new time with a new magnitude.
#[derive(Clone, Copy)]
struct Copy {
    of: usize,
    seconds: f64,
    magnitude: f64,
}

impl Swarm {
    fn load() -> Self {
        let file = |name: &str| reference(&format!("data/hinet-swarm/{name}"));
        let archive = Archive::open(&[file("waveforms")]).unwrap();
        let read = |from: Time, to: Time| -> Vec<Segment> {
            archive
                .channels()
                .iter()
                .flat_map(|id| archive.read(id, from, to).unwrap())
                .collect()
        };
        let cut = |event: KnownEvent| Recording {
            segments: read(
                event.time.plus_seconds(-8.0),
                event.time.plus_seconds(CUT_S),
            ),
            event,
        };
        // The quietest tenth of a channel's seconds have no earthquake in them.
        let quiet = |segment: &Segment| {
            let rms = |second: &[f64]| {
                (second.iter().map(|x| x * x).sum::<f64>() / second.len() as f64).sqrt()
            };
            let mut levels: Vec<f64> = segment.samples.chunks(400).map(rms).collect();
            levels.sort_by(f64::total_cmp);
            levels[levels.len() / 10]
        };
        Self {
            network: Network {
                inventory: read_stations(&file("stations.csv")).unwrap(),
                model: read_velocity_model(&file("model.csv")).unwrap(),
                ..Network::default()
            },
            recordings: read_catalog(&file("catalog.csv"))
                .unwrap()
                .events
                .into_iter()
                .map(cut)
                .collect(),
            published: read_catalog(&file("reference.csv")).unwrap().events,
            noise_counts: read(Time::MIN, Time::MAX).iter().map(quiet).collect(),
        }
    }

    /// The catalogue earthquakes whose cut holds no other within 1.5 magnitudes.
    fn isolated(&self) -> Vec<usize> {
        let is_alone = |event: &KnownEvent| {
            self.published.iter().all(|other| {
                let after_s = other.time.seconds_since(event.time);
                let is_in_cut = after_s.abs() > 0.5 && (-15.0..CUT_S).contains(&after_s);
                !is_in_cut || other.magnitude.unwrap() < event.magnitude.unwrap() - 1.5
            })
        };
        (0..self.recordings.len())
            .filter(|&i| is_alone(&self.recordings[i].event))
            .collect()
    }

    /// Scans Gaussian noise, as strong in the band as the real background, with `copies` added.
    fn scan(&self, templates: &[usize], copies: &[Copy], overrides: &[&str]) -> Vec<Event> {
        let seconds = copies.iter().map(|copy| copy.seconds).fold(0.0, f64::max) + SPACING_S;
        let white = Scenario {
            noise_counts: 1000.0,
            ..Scenario::ring(5, 7, 10.0..20.0, 100.0)
        };
        let mut data = white.waveforms(at(0.0), at(seconds));
        for (i, segment) in data.iter_mut().enumerate() {
            // 6 Hz of the 50 that white noise fills are in the band.
            let gain = self.noise_counts[i] * (50.0_f64 / 6.0).sqrt() / white.noise_counts;
            segment
                .samples
                .iter_mut()
                .for_each(|sample| *sample *= gain);
            segment.channel = self.recordings[0].segments[i].channel.clone();
            for copy in copies {
                let Recording { event, segments } = &self.recordings[copy.of];
                let cut = segments[i].slice(event.time, Time::MAX).unwrap().samples;
                let scale = 10f64.powf(copy.magnitude - event.magnitude.unwrap());
                let into = &mut segment.samples[(copy.seconds * 100.0).round() as usize..];
                for (j, (sum, sample)) in into.iter_mut().zip(&cut).enumerate() {
                    *sum += sample * scale * (j.min(cut.len() - j) as f64 / 100.0).min(1.0);
                }
            }
        }
        let overrides: Vec<String> = overrides.iter().map(|&text| text.to_owned()).collect();
        let settings = crate::testing::parse_config("", &overrides);
        let templates: Vec<_> = templates
            .iter()
            .map(|&i| self.recordings[i].clone())
            .collect();
        scan(
            &mut engine(&settings, &self.network, &templates, EngineMode::Files),
            &data,
        )
    }

    fn all_but(&self, left_out: &[usize]) -> Vec<usize> {
        (0..self.recordings.len())
            .filter(|i| !left_out.contains(i))
            .collect()
    }
}

fn is_found(events: &[Event], copy: &Copy) -> bool {
    events
        .iter()
        .any(|event| event.time.seconds_since(at(copy.seconds)).abs() < 0.5)
}

fn nth_time(i: usize) -> f64 {
    50.0 + SPACING_S * i as f64
}

#[test]
#[ignore = "needs the reference data"]
fn isolated_real_earthquakes_scaled_into_noise_give_one_event_each() {
    let swarm = Swarm::load();
    let (mut total, mut found, mut others) = (0, 0, 0);
    for of in swarm.isolated() {
        let copies: Vec<_> = (0..16)
            .map(|i| Copy {
                of,
                seconds: nth_time(i),
                magnitude: 0.1 * i as f64,
            })
            .collect();
        for templates in [swarm.all_but(&[]), swarm.all_but(&[of])] {
            let events = swarm.scan(&templates, &copies, &[]);
            let hits = copies.iter().filter(|copy| is_found(&events, copy)).count();
            (total, found, others) = (
                total + copies.len(),
                found + hits,
                others + events.len() - hits,
            );
        }
    }
    println!("isolated, real: {found} of {total} found, {others} other events");
    // The docs say all of them, and no duplicate. The faintest copy may go either way.
    assert!(found + 1 >= total && others == 0);
}

#[test]
#[ignore = "needs the reference data"]
fn real_pairs_two_seconds_apart_within_a_magnitude_unit_are_both_found() {
    let swarm = Swarm::load();
    let (isolated, mut rng) = (swarm.isolated(), fastrand::Rng::with_seed(1));
    let pairs: Vec<[Copy; 2]> = (0..60)
        .map(|i| {
            let magnitudes = [1.2, 0.2 + 2.0 * rng.f64()];
            [0, 1].map(|k| Copy {
                of: isolated[rng.usize(..isolated.len())],
                seconds: nth_time(i) + 2.0 * k as f64,
                magnitude: magnitudes[k],
            })
        })
        .collect();
    let both_found = |templates: &[usize]| {
        let events = swarm.scan(templates, pairs.as_flattened(), &[]);
        pairs
            .iter()
            .filter(|pair| pair.iter().all(|copy| is_found(&events, copy)))
            .count()
    };
    let (with, without) = (
        both_found(&swarm.all_but(&[])),
        both_found(&swarm.all_but(&isolated)),
    );
    println!(
        "pairs, real: both found in {with} of 60, and in {without} without their own templates"
    );
    // The docs' 60 and 57, less two for pairs at the threshold.
    assert!(with >= 58 && without >= 55);
}

#[test]
#[ignore = "needs the reference data"]
fn match_and_locate_follows_real_offset_events_lower_than_the_matched_filter() {
    let swarm = Swarm::load();
    let template = swarm
        .recordings
        .iter()
        .position(|r| r.event.id == "20120902032413.12")
        .unwrap();
    let magnitudes: Vec<f64> = (0..24).map(|i| 1.2 - 0.1 * f64::from(i)).collect();
    for of in swarm.isolated().into_iter().filter(|&of| of != template) {
        let copy = |(i, &magnitude)| Copy {
            of,
            seconds: nth_time(i),
            magnitude,
        };
        let copies: Vec<_> = magnitudes.iter().enumerate().map(copy).collect();
        let limits = METHODS.map(|method| {
            let events = swarm.scan(
                &[template],
                &copies,
                &[&format!("detection.methods=[{method:?}]")],
            );
            limit(&magnitudes, |i| is_found(&events, &copies[i]))
        });
        let [a, b] = [of, template].map(|i| swarm.recordings[i].event.position);
        let apart_km = a.offset_to(&b).norm();
        println!("least magnitude found, {apart_km:.1} km away, real: {METHODS:?} {limits:.1?}");
        // The docs' 1.0 and 1.2, less one step of 0.1.
        assert!(limits[1].unwrap() - limits[0].unwrap() > 0.85);
    }
}
