//! Magnitudes from raw amplitudes: ML, and where no channel has a sensitivity, a magnitude relative
//! to the nearest templates. [`Size::apply`] chooses between them and the template's own.

mod settings;
mod window;
mod wood_anderson;

use std::ops::Range;

use aftermatch_core::{
    Event, Flag, MagnitudeType, Phase, Quantity, Segment, StationId, Time, rounded,
};

use crate::Setup;
use crate::detect::Master;
use crate::signal::{BandPass, median};
pub use settings::MagnitudeSettings;
pub(crate) use window::LONGEST_LEAD_S;
use window::{Amplitude, Trace, Window};

/// The nearest stations that are measured, and how many if any of them has clipped.
const STATIONS: [usize; 2] = [8, 24];
/// Fewer stations than this do not outvote the others.
const QUORUM: usize = 2;
/// A peak that is less than this many times the one before P is mostly noise or coda.
const CLEAR_RATIO: f64 = 2.0;
/// Such a peak is measured again above this frequency. Microseisms and the coda of a large
/// earthquake lie below it, and a small earthquake mostly above.
const HIGH_PASS_HZ: f64 = 2.0;
/// The templates that an event without sensitivities is compared with.
const REFERENCES: usize = 5;
/// An earthquake of this magnitude lasts 1 s and has its corner frequency near 1 Hz. Both change
/// tenfold in two units (Brune's source, at a stress drop of a few MPa).
const ONE_SECOND_MAGNITUDE: f64 = 4.5;
const LONGEST_RUPTURE_S: f64 = 20.0;
/// A ratio of amplitudes holds up to this many units above the template's magnitude, whatever the
/// corner frequency.
const RELATIVE_RANGE: f64 = 1.0;

/// Unprocessed samples, by station.
pub(crate) trait RawSamples {
    /// Those of all its channels in `span`.
    fn read(&self, station: &StationId, span: &Range<Time>) -> Vec<Segment>;
}

#[derive(Clone, Copy)]
struct Estimate {
    magnitude: f64,
    /// A channel was clipped. If too few were not, the magnitude is a lower bound.
    has_clipped: bool,
    is_noise_limited: bool,
}

#[derive(Clone)]
pub(crate) struct Size {
    local: Option<Estimate>,
    relative: Option<Estimate>,
    /// The measurement is final once the data is complete up to this time.
    pub needs_until: Time,
}

/// What one channel says.
#[derive(Clone, Copy)]
struct Reading {
    magnitude: f64,
    amplitude: Amplitude,
    is_accelerometer: bool,
}

/// Measures `event`, leaving out the waves of the `following` earthquakes.
pub(crate) fn measure(
    event: &Event,
    following: &[&Event],
    data: &impl RawSamples,
    setup: &Setup,
) -> Size {
    let mut survey = Survey::new(event, following, data, setup);

    let has_sensitivity = |id: &StationId| {
        let mut sites = setup.network.sites(id);
        sites.any(|it| it.instrument.sensitivity.is_some() && it.epoch.contains(&event.time))
    };
    let local = survey.estimate(has_sensitivity, |window, traces| {
        local_readings(window, traces, setup)
    });
    let lacks_magnitude = event.magnitude.is_none() || event.flags.contains(&Flag::Clipped);
    let mut relative = None;
    if local.is_none() && lacks_magnitude {
        let references = nearest_templates(event, setup);
        relative = survey.estimate(
            |_| !references.is_empty(),
            |window, traces| relative_readings(window, traces, &references, setup),
        );
    }
    Size {
        local,
        relative,
        needs_until: survey.needs_until,
    }
}

impl Size {
    /// Sets the event's magnitudes and their flags.
    pub fn apply(&self, event: &mut Event, setup: &Setup) {
        event.magnitude_local = self.local.map(|it| rounded(it.magnitude, 2));
        event.magnitude_type = event.magnitude.map(|_| MagnitudeType::Relative);
        let (estimate, kind) = match (self.local, self.relative) {
            (Some(local), _) => (local, MagnitudeType::Local),
            (None, Some(relative)) => (relative, MagnitudeType::Relative),
            (None, None) => return,
        };
        if estimate.has_clipped && !event.flags.contains(&Flag::Clipped) {
            event.flags.push(Flag::Clipped);
        }
        let is_better = event.magnitude.is_none_or(|matched| {
            let is_short =
                event.flags.contains(&Flag::Clipped) || saturates(event, estimate, setup);
            is_short && estimate.magnitude > matched && !estimate.is_noise_limited
        });
        if is_better {
            event.magnitude = Some(rounded(estimate.magnitude, 2));
            event.magnitude_type = Some(kind);
            event.flags.retain(|&flag| flag != Flag::NoiseLimited);
            (event.flags).extend(estimate.is_noise_limited.then_some(Flag::NoiseLimited));
        }
    }
}

/// Whether the earthquake is so much larger than its template that its corner frequency has
/// fallen into the detection band, where its amplitude no longer grows with its magnitude.
fn saturates(event: &Event, estimate: Estimate, setup: &Setup) -> bool {
    let master = setup.masters.iter().find(|it| it.id() == event.template);
    let template = master.and_then(|it| it.template.event.magnitude);
    template.is_some_and(|it| estimate.magnitude > it + RELATIVE_RANGE)
        && rupture_s(estimate.magnitude).recip() < event.band_hz[1]
}

fn rupture_s(magnitude: f64) -> f64 {
    10_f64.powf((magnitude - ONE_SECOND_MAGNITUDE) / 2.0)
}

/// Goes through an event's stations, nearest first.
struct Survey<'a, R> {
    event: &'a Event,
    following: &'a [&'a Event],
    data: &'a R,
    setup: &'a Setup,
    needs_until: Time,
}

impl<'a, R: RawSamples> Survey<'a, R> {
    fn new(event: &'a Event, following: &'a [&'a Event], data: &'a R, setup: &'a Setup) -> Self {
        Self {
            event,
            following,
            data,
            setup,
            needs_until: Time::MIN,
        }
    }

    /// Lengthens the windows until they hold the rupture of the magnitude that they give.
    fn estimate(
        &mut self,
        is_of_use: impl Fn(&StationId) -> bool,
        read: impl Fn(&Window<'_>, &[Trace]) -> Vec<Reading>,
    ) -> Option<Estimate> {
        let network = &self.setup.network;
        let (event, epicentre) = (self.event, self.event.position());
        let placed = |id| Some((id, network.inventory.position(id, event.time)?));
        let stations = network.inventory.stations().filter(|id| is_of_use(id));
        let mut stations: Vec<_> = stations.filter_map(placed).collect();
        stations.sort_by_cached_key(|(_, at)| (1e6 * epicentre.epicentral_km(at)) as u64);

        let mut duration_s = 0.0;
        loop {
            let mut readings = Vec::new();
            let mut has_clipped = false;
            for &station in &stations {
                if readings.len() == STATIONS[usize::from(has_clipped)] {
                    break;
                }
                let window =
                    Window::new(station, event, self.following, duration_s, &network.model);
                self.needs_until = self.needs_until.max(window.end);
                let own = read(&window, &window.traces(self.data));
                has_clipped |= own.iter().any(|it| it.amplitude.is_clipped);
                readings.extend((!own.is_empty()).then_some(own));
            }
            let estimate = combine(&readings)?;
            let needed_s = rupture_s(estimate.magnitude).min(LONGEST_RUPTURE_S);
            if needed_s <= 1.5 * duration_s + 0.5 || estimate.is_noise_limited {
                return Some(estimate);
            }
            duration_s = needed_s;
        }
    }
}

/// The median of the stations' magnitudes, from the best kind of reading that enough have.
fn combine(stations: &[Vec<Reading>]) -> Option<Estimate> {
    let vote = |accepts: &dyn Fn(&Reading) -> bool, value: &dyn Fn(&Reading) -> f64, quorum| {
        let of_station = |readings: &Vec<Reading>| {
            median(
                readings
                    .iter()
                    .filter(|it| accepts(it))
                    .map(value)
                    .collect(),
            )
        };
        let values: Vec<_> = stations.iter().filter_map(of_station).collect();
        (values.len() >= quorum).then(|| median(values))?
    };
    let has_clipped = stations.iter().flatten().any(|it| it.amplitude.is_clipped);
    let is_on_scale = |it: &Reading| it.amplitude.is_whole && !it.amplitude.is_clipped;
    // Saturation only ever lowers a reading, and it is not always recognised. So where some
    // channels have clipped, the highest of the three kinds is the nearest to the truth.
    let kinds: [&dyn Fn(&Reading) -> bool; 3] = [
        &is_on_scale,
        &|it| has_clipped && it.is_accelerometer && is_on_scale(it),
        &|it| it.amplitude.is_clipped && is_clear(&it.amplitude),
    ];
    let magnitude = |it: &Reading| it.magnitude;
    let votes = kinds
        .into_iter()
        .filter_map(|kind| vote(kind, &magnitude, QUORUM));
    let ratio = vote(&|_| true, &|it| it.amplitude.peak / it.amplitude.noise, 1)?;
    Some(Estimate {
        magnitude: votes
            .reduce(f64::max)
            .or_else(|| vote(&|_| true, &magnitude, 1))?,
        has_clipped,
        is_noise_limited: ratio < CLEAR_RATIO,
    })
}

fn is_clear(amplitude: &Amplitude) -> bool {
    amplitude.peak >= CLEAR_RATIO * amplitude.noise
}

/// The amplitude without the noise's share of its energy. At least a third of it is left.
fn above_noise(amplitude: &Amplitude) -> f64 {
    let squared = amplitude.peak.powi(2);
    (squared - amplitude.noise.powi(2))
        .max(squared / 9.0)
        .sqrt()
}

/// ML on a station's horizontals, or on its verticals if it has none.
fn local_readings(window: &Window<'_>, traces: &[Trace], setup: &Setup) -> Vec<Reading> {
    let calibrated = traces.iter().filter_map(|trace| {
        let site = setup.network.site(&trace.raw.channel, trace.raw.start)?;
        Some((trace, site.instrument, site.instrument.sensitivity?))
    });
    let (verticals, horizontals): (Vec<_>, Vec<_>) =
        calibrated.partition(|(trace, instrument, _)| instrument.is_vertical(&trace.raw.channel));
    let chosen = if horizontals.is_empty() {
        verticals
    } else {
        horizontals
    };
    let mut readings = Vec::new();
    for (trace, instrument, sensitivity) in chosen {
        let Segment {
            channel,
            rate_hz,
            samples,
            ..
        } = &trace.raw;
        let quantity = instrument.quantity_of(channel);
        let written = wood_anderson::simulate(samples, *rate_hz, quantity);
        let amplitude = (window.amplitude(trace, &written).filter(is_clear)).or_else(|| {
            let high = wood_anderson::high_pass(&written, *rate_hz, HIGH_PASS_HZ);
            window.amplitude(trace, &high)
        });
        readings.extend(amplitude.map(|amplitude| {
            let nanometres = 1e9 * above_noise(&amplitude) / sensitivity.abs();
            Reading {
                magnitude: nanometres.log10() + setup.magnitude.distance_term(window.distance_km),
                amplitude,
                is_accelerometer: quantity == Quantity::Acceleration,
            }
        }));
    }
    readings
}

fn nearest_templates<'a>(event: &Event, setup: &'a Setup) -> Vec<&'a Master> {
    let masters = setup.references.iter().map(|master| &**master);
    let mut sized: Vec<_> = masters
        .filter(|it| it.template.event.magnitude.is_some())
        .collect();
    sized.sort_by_cached_key(|it| {
        let km = event
            .position()
            .offset_to(&it.template.event.position)
            .norm();
        ((1e6 * km) as u64, it.id())
    });
    sized.truncate(REFERENCES);
    sized
}

/// Each channel's peak in the first band against its peaks in the `references`, allowing for the
/// distances.
fn relative_readings(
    window: &Window<'_>,
    traces: &[Trace],
    references: &[&Master],
    setup: &Setup,
) -> Vec<Reading> {
    let term = |km| setup.magnitude.distance_term(km);
    let reading = |trace: &Trace| {
        let Segment {
            channel,
            rate_hz,
            samples,
            ..
        } = &trace.raw;
        // The magnitude of one count at no distance term, by one template.
        let correction = |master: &&Master| {
            let stations = master.template.stations.iter();
            let windows = stations.flat_map(|it| it.windows.iter().map(move |window| (it, window)));
            let own = windows.filter(|(_, it)| {
                !it.is_clipped && setup.channel_index.channels[it.channel].0 == *channel
            });
            let (station, window) = own.max_by_key(|(station, _)| station.phase == Phase::S)?;
            let counts = window.waves[0].counts();
            let peak = counts.iter().fold(0.0, |a, b| b.abs().max(a));
            Some(
                master.template.event.magnitude?
                    - f64::from(peak).log10()
                    - term(station.ray.length_km),
            )
        };
        let correction = median(references.iter().filter_map(correction).collect())?;
        let band_hz =
            Some(setup.config.preprocessor.bands_hz[0]).filter(|it| it[1] < rate_hz / 2.0)?;
        let mut filtered = Vec::new();
        BandPass::new(band_hz, *rate_hz).apply(samples, &mut filtered);
        let filtered: Vec<_> = filtered.into_iter().map(f64::from).collect();
        let amplitude = window.amplitude(trace, &filtered)?;
        Some(Reading {
            magnitude: above_noise(&amplitude).log10() + term(window.distance_km) + correction,
            amplitude,
            is_accelerometer: false,
        })
    };
    traces.iter().filter_map(reading).collect()
}
