//! Turns a winning candidate into an event: picks, a location between the nodes, its uncertainty,
//! and magnitudes.

mod consistency;
mod correlogram;
mod locate;
mod magnitude;
mod uncertainty;

use std::ops::Range;

pub use crate::correlate::cosine;
pub use correlogram::Correlogram;

use crate::detect::{Candidate, DetectorConfig, Hit};
use crate::templates::ChannelIndex;
use aftermatch_core::{Arrival, ChannelMatch, Event, Flag, Method, Status, rounded};
use locate::Solution;
use magnitude::Amplitudes;

/// A template matches its own earthquake at least this well. A weaker match at the same time is
/// in other data.
const OWN_EVENT_CC: f64 = 0.9;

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
}

/// `None` if too little of the candidate is left once its stations have been examined.
pub fn measure(
    candidate: &Candidate,
    data: &impl Samples,
    config: &DetectorConfig,
    channel_index: &ChannelIndex,
) -> Option<Measured> {
    let template = &candidate.master.template;
    let half_period = |band: usize| {
        let [low, high] = config.preprocessor.bands_hz[band];
        config.preprocessor.grid.rate_hz() / (low + high)
    };
    let reach = locate::reach(candidate) + half_period(candidate.band) as i64;
    let around =
        |number: usize, hit: Hit| Correlogram::new(&template.stations[number], hit, reach, data);
    let hits = candidate.hits.iter().enumerate();
    let mut traces: Vec<_> = hits.map(|(number, hit)| around(number, (*hit)?)).collect();

    let solution = if candidate.is_picked() {
        if candidate.method == Method::Association {
            consistency::drop_outliers(&mut traces, data, config)?;
        }
        let pick = |trace: &Correlogram<'_>| trace.peak_near(trace.hit.start as f64, 1.0);
        let picks: Vec<_> = traces
            .iter()
            .map(|trace| trace.as_ref().map(pick))
            .collect();
        Solution::of_picks(candidate, &picks)
    } else {
        Solution::of_stack(candidate, &traces)
    };
    let stations = template.real_stations(|number| traces[number].is_some());
    if stations
        < if candidate.method == Method::Association {
            1
        } else {
            candidate.master.stations_needed
        }
    {
        return None;
    }

    let (mut starts, mut picks, mut amplitudes) = (Vec::new(), Vec::new(), Vec::new());
    let (mut cc_sum, mut windows, mut silent) = (0.0, 0, Vec::new());
    for (number, trace) in traces.iter().enumerate() {
        let predicted = solution.start(candidate, number);
        let Some(trace) = trace else {
            // A station without an arrival still counts in the mean CC, where the origin puts it.
            let hit = Hit {
                start: predicted.round() as i64,
                band: candidate.band,
            };
            if let Some(trace) = candidate.is_picked().then(|| around(number, hit)).flatten() {
                (cc_sum, windows) = (cc_sum + trace.sum_at(predicted), windows + trace.windows());
                silent.push(trace);
            }
            starts.push(predicted);
            continue;
        };
        let start = match candidate.is_picked() {
            true => trace.peak_near(trace.hit.start as f64, 1.0),
            false => trace.peak_near(predicted, half_period(trace.hit.band)),
        };
        cc_sum += trace.sum_at(if candidate.is_picked() {
            start
        } else {
            predicted
        });
        windows += trace.windows();
        starts.push(start);
        picks.push(arrival(trace, start, predicted, config, channel_index));
        amplitudes.extend(Amplitudes::of(trace, start, data));
    }
    picks.sort_by_key(|pick| pick.time);
    let sizes = magnitude::relative(&amplitudes);
    if candidate.method == Method::Association
        && consistency::missing_arrivals(&silent, &sizes, data, config) > picks.len()
    {
        return None;
    }

    let cc = (cc_sum / windows as f64).min(1.0);
    let grid = config.preprocessor.grid;
    let time = template
        .origin_time(solution.origin(candidate), grid)
        .round_to_micros();
    let position = template.event.position.moved(solution.offset).rounded();
    let (uncertainty, mut flags) = uncertainty::of(candidate, &solution, &traces, cc, windows);
    let magnitude = |relative: Option<f64>| Some(rounded(template.event.magnitude? + relative?, 2));
    flags.extend(sizes.noise_limited.then_some(Flag::NoiseLimited));
    flags.extend(any_clipped(candidate, &starts, data).then_some(Flag::Clipped));
    let is_own = cc >= OWN_EVENT_CC && candidate.is_own_event();
    let event = Event {
        id: String::new(),
        revision: 0,
        status: Status::Preliminary,
        time,
        latitude: position.latitude,
        longitude: position.longitude,
        depth_km: position.depth_km,
        magnitude: magnitude(sizes.by_peak),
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
        catalog_id: is_own.then(|| template.event.id.clone()),
        band_hz: config.preprocessor.bands_hz[candidate.band],
        false_alarms_per_day: two_digits(candidate.false_alarms_per_day),
        uncertainty,
        flags,
        picks,
    };
    Some(Measured { event, starts })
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
        cc: rounded(cc.min(1.0), 3),
    });
    Arrival {
        station: channel_index.stations[trace.station.station].0.clone(),
        phase: trace.station.phase,
        time: grid
            .time_between(start + trace.station.onset())
            .round_to_micros(),
        cc: rounded((trace.sum_at(start) / trace.windows() as f64).min(1.0), 3),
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

/// A rate far in the Gaussian's tail means nothing, so it stops at one in 10^12 days.
fn two_digits(rate: f64) -> f64 {
    format!("{:.1e}", rate.max(1e-12)).parse().unwrap_or(rate)
}
