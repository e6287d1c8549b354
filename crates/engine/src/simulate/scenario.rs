//! A network, its earthquakes, and what it records of them.

use std::f64::consts::TAU;
use std::ops::Range;

use aftermatch_core::{
    ChannelId, Instrument, Inventory, KnownEvent, Offset, Phase, Pick, Position, Recording,
    Segment, Site, StationId, Time, VelocityModel,
};
use fastrand::Rng;

use super::digitiser::{Clock, digitise, named_seed, split_mix};
use super::field_conditions::{CODA_DECAYS, FieldConditions, field_noise};
use super::wavefield::{CODA_PERIODS, PULSE_PERIODS, SAMPLES_PER_PERIOD, Train, add_pulse};

const PHASES: [Phase; 2] = [Phase::P, Phase::S];

/// Height of an S reverberation 1 km from a magnitude 0. With the default noise, it gives that
/// earthquake a signal-to-noise ratio of 1 at 20 km, in 2-8 Hz over a 4 s window.
const COUNTS_AT_1_KM: f64 = 530.0;

/// Later phases are not recorded, which bounds the search for earthquakes that reach a span. S
/// goes some 2,500 km in this time.
const LONGEST_TRAVEL_S: f64 = 600.0;

/// A three-component station.
#[derive(Clone, Debug, PartialEq)]
pub struct Station {
    pub id: StationId,
    pub position: Position,
    pub rate_hz: f64,
}

impl Station {
    /// East, north and up. The codes do not follow the rate, so that a change of rate is not also
    /// a change of name.
    pub fn channels(&self) -> [ChannelId; 3] {
        ["HHE", "HHN", "HHZ"].map(|code| ChannelId::new(&self.id.network, &self.id.code, "", code))
    }

    /// Decides the shape of its waveforms.
    fn ground(&self) -> Rng {
        let Position {
            latitude,
            longitude,
            ..
        } = self.position;
        let site = format!("{} {latitude:.4} {longitude:.4}", self.id);
        Rng::with_seed(named_seed(0, &site))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quake {
    /// Origin time.
    pub time: Time,
    pub position: Position,
    pub magnitude: f64,
}

impl Quake {
    /// An earthquake `seconds` after [`Scenario::START`] and `offset` from [`Scenario::CENTRE`].
    pub fn at(seconds: f64, offset: Offset, magnitude: f64) -> Self {
        Self {
            time: Scenario::START.plus_seconds(seconds),
            position: Scenario::CENTRE.moved(offset),
            magnitude,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    /// Decides the noise. The shape of a station's waveforms follows from its name and place, so
    /// the same stations under another seed still match their templates.
    pub seed: u64,
    pub stations: Vec<Station>,
    pub model: VelocityModel,
    /// In time order.
    pub quakes: Vec<Quake>,
    /// RMS of white Gaussian noise, independent between channels.
    pub noise_counts: f64,
    /// Where the spectrum peaks; it is useful from a third of this to 2.5 times it. A station too
    /// slow for it records a longer pulse.
    pub dominant_hz: f64,
    /// Scales the scattered waves. At 1, events 300 m apart correlate at about 0.8; at 0.25, above
    /// 0.95; at 0, waveforms hardly depend on where the source is.
    pub coda_strength: f64,
    pub conditions: FieldConditions,
}

impl Scenario {
    /// 2024-01-01T00:00:00Z.
    pub const START: Time = Time::from_nanos(1_704_067_200_000_000_000);
    pub const CENTRE: Position = Position {
        latitude: 42.5,
        longitude: 13.25,
        depth_km: 8.0,
    };
    pub const LOCAL_RANGE_KM: Range<f64> = 8.0..30.0;

    /// Ten stations at 50 Hz, 8-30 km from the centre, and no earthquakes.
    pub fn local(seed: u64) -> Self {
        Self::ring(seed, 10, Self::LOCAL_RANGE_KM, 50.0)
    }

    /// Stations all around the centre and all through `range_km` of it, and no earthquakes.
    pub fn ring(seed: u64, stations: usize, range_km: Range<f64>, rate_hz: f64) -> Self {
        let mut rng = Rng::with_seed(named_seed(seed, "ring"));
        let mut ranks: Vec<usize> = (0..stations).collect();
        rng.shuffle(&mut ranks);
        let station = |(i, rank): (usize, usize)| {
            let mut share = |slot: usize| (slot as f64 + rng.f64()) / stations as f64;
            let (east, north) = (TAU * share(i)).sin_cos();
            let km = range_km.start + (range_km.end - range_km.start) * share(rank);
            // A small array stands on small hills.
            let elevation_m = (rng.f64() * (40.0 * km).min(1000.0)).round();
            Station {
                id: StationId::new("XX", &format!("S{:03}", i + 1)),
                position: Position {
                    depth_km: -elevation_m / 1000.0,
                    ..Self::CENTRE.moved(Offset::new(km * east, km * north, 0.0))
                },
                rate_hz,
            }
        };
        Self {
            seed,
            stations: ranks.into_iter().enumerate().map(station).collect(),
            model: VelocityModel::default(),
            quakes: Vec::new(),
            noise_counts: 20.0,
            dominant_hz: 6.0,
            coda_strength: 1.0,
            conditions: FieldConditions::default(),
        }
    }

    pub fn inventory(&self) -> Inventory {
        let site = |station: &Station| Site {
            station: station.id.clone(),
            channel: None,
            position: station.position,
            epoch: Time::MIN..Time::MAX,
            instrument: Instrument::default(),
        };
        self.stations.iter().map(site).collect()
    }

    pub fn channels(&self) -> Vec<ChannelId> {
        self.stations.iter().flat_map(Station::channels).collect()
    }

    /// The true onset of a phase.
    pub fn arrival(&self, quake: &Quake, station: &Station, phase: Phase) -> Time {
        let ray = self.model.ray(phase, &quake.position, &station.position);
        quake.time.plus_seconds(ray.time_s)
    }

    /// A catalogue entry with true P and S picks at every station.
    pub fn known_event(&self, quake: &Quake, id: &str) -> KnownEvent {
        let picks = self.stations.iter().flat_map(|station| {
            PHASES.map(|phase| Pick {
                station: station.id.clone(),
                phase,
                time: self.arrival(quake, station, phase),
            })
        });
        KnownEvent {
            id: id.to_owned(),
            time: quake.time,
            position: quake.position,
            magnitude: Some(quake.magnitude),
            event_type: None,
            picks: picks.collect(),
        }
    }

    /// `quake` alone in the noise, from 15 s before its origin to 15 s after the last S.
    pub fn recording(&self, quake: &Quake, id: &str) -> Recording {
        let event = self.known_event(quake, id);
        let arrivals = event.picks.iter().map(|pick| pick.time);
        let last = arrivals.fold(quake.time, Time::max);
        let span = quake.time.plus_seconds(-15.0)..last.plus_seconds(15.0);
        let mut segments = self.record_all(&[*quake], span);
        segments.sort_by(|a, b| a.channel.cmp(&b.channel));
        Recording { event, segments }
    }

    /// Whole counts in `from..to` for each of [`Self::channels`] that has a sample there. They are
    /// the same however a span is cut up.
    pub fn waveforms(&self, from: Time, to: Time) -> Vec<Segment> {
        assert!(
            self.quakes.is_sorted_by_key(|quake| quake.time),
            "a scenario's quakes must be in time order"
        );
        self.record_all(&self.quakes, from..to)
    }

    fn record_all(&self, quakes: &[Quake], span: Range<Time>) -> Vec<Segment> {
        self.stations
            .iter()
            .flat_map(|station| self.record(station, quakes, span.clone()))
            .filter(|segment| !segment.samples.is_empty())
            .collect()
    }

    /// What one station records of `quakes`, which are in time order.
    pub fn record(&self, station: &Station, quakes: &[Quake], span: Range<Time>) -> [Segment; 3] {
        let clock = Clock::new(station.rate_hz);
        let first = clock.sample_from(span.start);
        let count = (clock.sample_from(span.end) - first).max(0) as usize;
        let mut motion = [(); 3].map(|()| vec![0.0; count]);
        if self.conditions.has_field_noise {
            self.add_field_noise(station, &span, &mut motion);
        }
        self.shake(station, quakes, span, &mut motion);

        let channels = station.channels();
        std::array::from_fn(|component| {
            let channel = channels[component].clone();
            let mut samples = std::mem::take(&mut motion[component]);
            let noise_seed = named_seed(self.seed, &channel.to_string());
            digitise(&mut samples, first, noise_seed, self.noise_counts);
            Segment {
                channel,
                start: clock.time_of(first),
                rate_hz: station.rate_hz,
                samples,
            }
        })
    }

    /// The length of a pulse. A station too slow for the dominant frequency records a longer one.
    fn pulse_s(&self, station: &Station) -> f64 {
        PULSE_PERIODS / self.dominant_hz.min(station.rate_hz / SAMPLES_PER_PERIOD)
    }

    fn add_field_noise(&self, station: &Station, span: &Range<Time>, motion: &mut [Vec<f64>; 3]) {
        let rate_hz = station.rate_hz;
        let clock = Clock::new(rate_hz);
        let first = clock.sample_from(span.start) - clock.sample_from(Self::START);
        let span_s = span.start.seconds_since(Self::START)..span.end.seconds_since(Self::START);
        let seed = named_seed(self.seed, &station.id.to_string());
        for pulse in field_noise(seed, span_s, self.pulse_s(station)) {
            let counts = pulse.motion * self.noise_counts;
            add_pulse(
                motion,
                first,
                pulse.onset_s * rate_hz,
                pulse.length_s * rate_hz,
                counts,
            );
        }
    }

    /// Adds the earthquakes' waves to `motion`, which covers `span`.
    fn shake(
        &self,
        station: &Station,
        quakes: &[Quake],
        span: Range<Time>,
        motion: &mut [Vec<f64>; 3],
    ) {
        let rate_hz = station.rate_hz;
        let pulse_s = self.pulse_s(station);
        let coda_s = self.conditions.coda_decay_s.unwrap_or(0.0) * CODA_DECAYS;
        let (_, most_lengthened_s) = self
            .conditions
            .attenuation(LONGEST_TRAVEL_S, self.dominant_hz);
        let duration_s = coda_s.max(CODA_PERIODS / self.dominant_hz) + pulse_s + most_lengthened_s;
        let earliest_onset = span.start.plus_seconds(-duration_s);
        let earliest_origin = earliest_onset.plus_seconds(-LONGEST_TRAVEL_S);
        let mut felt = quakes[quakes.partition_point(|quake| quake.time < earliest_origin)..]
            .iter()
            .take_while(|quake| quake.time < span.end)
            .filter(|quake| {
                earliest_onset.seconds_since(quake.time) <= self.travel_bound_s(quake, station)
            })
            .peekable();
        if felt.peek().is_none() {
            return;
        }

        let mut ground = station.ground();
        let trains = PHASES
            .map(|phase| Train::new(&mut ground, phase, self.dominant_hz, self.coda_strength));
        let clock = Clock::new(rate_hz);
        for quake in felt {
            // Counting samples from the origin, not from the span, makes rounding the same in
            // every span.
            let zero = clock.sample_from(quake.time);
            let origin_s = quake.time.seconds_since(clock.time_of(zero));
            let first = clock.sample_from(span.start) - zero;
            let to_station = quake.position.offset_to(&station.position);
            let counts =
                COUNTS_AT_1_KM * 10_f64.powf(quake.magnitude) / to_station.norm().max(0.01);
            for (phase, train) in PHASES.into_iter().zip(&trains) {
                let ray = self
                    .model
                    .ray_to(phase, quake.position.depth_km, to_station);
                let onset = quake.time.plus_seconds(ray.time_s);
                if ray.time_s > LONGEST_TRAVEL_S || !(earliest_onset..span.end).contains(&onset) {
                    continue;
                }
                let (kept, lengthened_s) =
                    self.conditions.attenuation(ray.time_s, self.dominant_hz);
                let length_s = pulse_s + lengthened_s;
                let mut add = |lag_s: f64, height| {
                    let at = (origin_s + ray.time_s + lag_s) * rate_hz;
                    add_pulse(
                        motion,
                        first,
                        at,
                        length_s * rate_hz,
                        height * (counts * kept),
                    );
                };
                for (lag_s, height) in train.pulses(to_station) {
                    add(lag_s, height);
                }
                if phase == Phase::S {
                    let seed = split_mix(ground.get_seed(), quake.time.nanos().cast_unsigned());
                    for pulse in self.conditions.coda(seed, length_s) {
                        add(pulse.onset_s, pulse.motion);
                    }
                }
            }
        }
    }

    /// No less than any travel time, and far cheaper than a ray.
    fn travel_bound_s(&self, quake: &Quake, station: &Station) -> f64 {
        const LONGEST_DEGREE_KM: f64 = 112.0;
        let (a, b) = (quake.position, station.position);
        let degrees = (a.latitude - b.latitude).abs() + (a.longitude - b.longitude).abs();
        let speeds = self.model.layers().iter().map(|layer| layer.vs_km_s);
        (degrees * LONGEST_DEGREE_KM + (a.depth_km - b.depth_km).abs())
            / speeds.fold(f64::MAX, f64::min)
    }
}
