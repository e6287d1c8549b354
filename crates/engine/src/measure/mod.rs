//! Turns a winning candidate into an event: picks, a location between the nodes, its uncertainty,
//! and magnitudes.

mod consistency;
mod correlogram;
mod locate;
mod magnitude;
mod uncertainty;

use std::collections::BTreeMap;
use std::ops::Range;

use crate::detect::OWN_EVENT_CC;

pub use crate::correlate::cosine;
pub use correlogram::Correlogram;

use crate::detect::{Candidate, DetectorConfig, Hit};
use crate::templates::ChannelIndex;
use aftermatch_core::{Arrival, ChannelMatch, Event, Flag, Method, Status, rounded};
use locate::Solution;
use magnitude::Amplitudes;
pub use magnitude::MAGNITUDE_SCATTER;
use uncertainty::Placement;

/// A template that is less like an earthquake than this explains under a sixth of its energy.
const POOR_LIKENESS: f64 = 0.4;
/// A station supports an event if its summed CC is this many standard deviations above zero.
const SUPPORTING_SIGMAS: f64 = 2.0;

/// Filtered data, addressed by the bank's channel numbers and by grid index.
pub trait Samples: Sync {
    /// Masked samples are NaN.
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32>;
    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool;
}

pub struct Measured {
    /// Preliminary, and without an id yet.
    pub event: Event,
    /// For each virtual station, the grid position at which its window starts.
    pub starts: Vec<f64>,
    /// Where the origin alone puts each of them.
    pub predicted: Vec<f64>,
    /// Its waves stand above the noise, but the template explains little of them.
    pub is_poor_match: bool,
}

/// `None` if too little of the candidate is left once its stations have been examined.
pub fn measure(
    candidate: &Candidate,
    data: &impl Samples,
    config: &DetectorConfig,
    channel_index: &ChannelIndex,
) -> Option<Measured> {
    let template = &candidate.master.template;
    let reach = locate::reach(candidate) + config.half_period(candidate.band) as i64;
    let hits = template.stations.iter().zip(&candidate.hits);
    let mut traces: Vec<_> = hits
        .map(|(station, hit)| Correlogram::of(candidate, station, (*hit)?, reach, data))
        .collect();

    let is_association = candidate.method == Method::Association;
    let association_size = match is_association {
        true => Some(consistency::drop_outliers(&mut traces, data, config)?),
        false => None,
    };
    let stations = template.real_stations(|number| traces[number].is_some());
    // An association counts phases, of which one station has two.
    let needed = candidate.master.stations_needed;
    if stations
        < if is_association {
            needed.min(2)
        } else {
            needed
        }
    {
        return None;
    }

    let own_peak = |trace: &Correlogram<'_>| trace.peak_near(trace.hit.start as f64, 1.0);
    let solution = match candidate.is_picked() {
        true => {
            let picks: Vec<_> = traces.iter().map(|it| it.as_ref().map(own_peak)).collect();
            Solution::of_picks(candidate, &picks)
        }
        false => Solution::of_stack(candidate, &traces),
    };
    // Arrivals that call for a place beyond the grid are those of a remote earthquake.
    let geometry = candidate.master.geometry(candidate.method);
    if is_association && geometry.is_epicentre_on_edge(solution.offset) {
        return None;
    }
    let mut starts: Vec<f64> = (0..traces.len())
        .map(|number| solution.start(candidate, number))
        .collect();
    let predicted = starts.clone();
    let silent = match candidate.is_picked() {
        true => silent_traces(candidate, &traces, &starts, data, config),
        false => Vec::new(),
    };
    let arrivals = traces.iter().flatten().count();
    if association_size
        .is_some_and(|size| !consistency::is_borne_out(arrivals, size, &silent, data, config))
    {
        return None;
    }

    // A station without an arrival still counts in the mean CC, where the origin puts it.
    let mut sums = StationSums::default();
    for trace in &silent {
        sums.add(trace, trace.sum_at_hit());
    }
    let mut amplitudes = Vec::new();
    for (trace, start) in traces.iter().zip(&mut starts) {
        let Some(trace) = trace else { continue };
        let predicted = *start;
        *start = match candidate.is_picked() {
            true => own_peak(trace),
            false => trace.peak_near(predicted, config.half_period(trace.hit.band)),
        };
        sums.add(
            trace,
            trace.sum_at(if candidate.is_picked() {
                *start
            } else {
                predicted
            }),
        );
        amplitudes.extend(Amplitudes::of(trace, *start, data));
    }
    let (cc, windows) = sums.mean();
    let sizes = magnitude::relative(&amplitudes, cc);

    let Placement {
        solution,
        uncertainty,
        mut flags,
    } = uncertainty::place(candidate, solution, &traces, cc, windows);
    let picked = traces.iter().enumerate().filter_map(|(number, trace)| {
        let predicted = solution.start(candidate, number);
        Some(arrival(
            trace.as_ref()?,
            starts[number],
            predicted,
            config,
            channel_index,
        ))
    });
    let mut picks: Vec<_> = picked.collect();
    picks.sort_by_key(|pick| pick.time);
    let time = template
        .origin_time(solution.origin(candidate), config.preprocessor.grid)
        .round_to_micros();
    let position = template.event.position.moved(solution.offset).rounded();
    let magnitude = |relative: Option<f64>| Some(rounded(template.event.magnitude? + relative?, 2));
    flags.extend(sizes.is_noise_limited.then_some(Flag::NoiseLimited));
    flags.extend(any_clipped(candidate, &starts, data).then_some(Flag::Clipped));
    let is_own = cc >= OWN_EVENT_CC && candidate.is_at_template_time();
    let event = Event {
        id: String::new(),
        revision: 0,
        status: Status::Preliminary,
        time,
        latitude: position.latitude,
        longitude: position.longitude,
        depth_km: position.depth_km,
        magnitude: magnitude(sizes.by_peak),
        magnitude_type: None,
        magnitude_local: None,
        cc: rounded(cc, 4),
        mad_ratio: rounded(candidate.threshold.noise_stats.mad_ratio(cc, windows), 1),
        threshold_cc: Some(rounded(candidate.threshold.cc(windows), 3)),
        method: candidate.method,
        template: template.event.id.clone(),
        stations,
        channels: windows,
        magnitude_rms: magnitude(sizes.by_rms),
        event_type: template.event.event_type.clone(),
        origins: Vec::new(),
        relocation: None,
        repeater: None,
        backfilled: false,
        verdict: None,
        merged_into: None,
        supporting_stations: Some(sums.supporting(candidate.threshold.noise_stats.sigma())),
        catalog_id: is_own.then(|| template.event.id.clone()),
        band_hz: config.preprocessor.bands_hz[candidate.band],
        false_alarms_per_day: rounded_rate(candidate.false_alarms_per_day),
        uncertainty,
        flags,
        picks,
    };
    Some(Measured {
        event,
        starts,
        predicted,
        is_poor_match: sizes.likeness.is_some_and(|it| it < POOR_LIKENESS),
    })
}

/// The summed CC and the number of windows of each real station.
#[derive(Default)]
struct StationSums(BTreeMap<usize, (f64, usize)>);

impl StationSums {
    fn add(&mut self, trace: &Correlogram<'_>, cc_sum: f64) {
        let (sum, windows) = self.0.entry(trace.station.station).or_default();
        *sum += cc_sum;
        *windows += trace.windows();
    }

    /// The mean CC of all windows, and their number.
    fn mean(&self) -> (f64, usize) {
        let windows: usize = self.0.values().map(|&(_, windows)| windows).sum();
        let sum: f64 = self.0.values().map(|&(sum, _)| sum).sum();
        ((sum / windows as f64).min(1.0), windows)
    }

    /// `sigma` is the standard deviation of one window's CC in noise.
    fn supporting(&self, sigma: f64) -> usize {
        let supports = |&&(sum, windows): &&(f64, usize)| {
            sum >= SUPPORTING_SIGMAS * sigma * (windows as f64).sqrt()
        };
        self.0.values().filter(supports).count()
    }
}

/// The correlations of the live virtual stations that have no arrival, around their `starts`.
fn silent_traces<'a>(
    candidate: &'a Candidate,
    traces: &[Option<Correlogram<'_>>],
    starts: &[f64],
    data: &impl Samples,
    config: &DetectorConfig,
) -> Vec<Correlogram<'a>> {
    let band = candidate.band;
    let reach = config.local_noise_lags(band).end;
    let silent = (0..traces.len()).filter(|&number| traces[number].is_none());
    let trace = |number: usize| {
        let hit = Hit {
            start: starts[number].round() as i64,
            band,
        };
        Correlogram::new(
            &candidate.master.template.stations[number],
            hit,
            reach,
            data,
        )
    };
    silent.filter_map(trace).collect()
}

fn arrival(
    trace: &Correlogram<'_>,
    start: f64,
    predicted: f64,
    config: &DetectorConfig,
    channel_index: &ChannelIndex,
) -> Arrival {
    let grid = config.preprocessor.grid;
    let channels = trace.channels_at(start).map(|(channel, cc)| ChannelMatch {
        channel: channel_index.channels[channel].0.clone(),
        cc: rounded(cc.clamp(-1.0, 1.0), 3),
    });
    Arrival {
        station: channel_index.stations[trace.station.station].0.clone(),
        phase: trace.station.phase,
        time: grid
            .time_between(start + trace.station.onset())
            .round_to_micros(),
        cc: rounded(
            trace.polarity() * (trace.sum_at(start) / trace.windows() as f64).min(1.0),
            3,
        ),
        residual_s: rounded(grid.seconds(start - predicted), 5),
        channels: channels.collect(),
    }
}

fn any_clipped(candidate: &Candidate, starts: &[f64], data: &impl Samples) -> bool {
    candidate
        .master
        .template
        .stations
        .iter()
        .zip(starts)
        .any(|(station, &start)| {
            let window = start as i64..start as i64 + station.len as i64;
            station
                .windows
                .iter()
                .any(|component| data.clipped_near(component.channel, window.clone()))
        })
}

/// To two digits. A rate far in the Gaussian's tail means nothing, so it stops at one in 10^12 days.
pub fn rounded_rate(rate: f64) -> f64 {
    format!("{:.1e}", rate.max(1e-12)).parse().unwrap_or(rate)
}
