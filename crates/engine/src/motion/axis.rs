//! One channel in one epoch, and the weights that turn a sensor's channels into it.

use std::collections::BTreeSet;

use aftermatch_core::{
    ChannelId, Instrument, Network, Offset, Position, Quantity, StationId, Time,
};
use nalgebra::{DMatrix, DVector};

use super::mix::{Mix, Term};

/// The band codes of channels that are sampled fast enough for local earthquakes, the best first.
const FAST_BANDS: &str = "HECDFGSB";
/// Channels make up a direction if they miss it by less than this sine, which is half a degree.
const EXACT: f64 = 0.01;
/// Failing that, one channel is taken if it is within 12 degrees, which costs 2 % of the amplitude.
const CLOSE: f64 = 0.2;
/// Larger weights mean that the channels are nearly parallel, and would only magnify their noise.
const MAX_WEIGHT: f64 = 3.0;

/// The kinds of sensor, the most sensitive first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SensorKind {
    Seismometer,
    LowGainSeismometer,
    Accelerometer,
    Other,
}

impl SensorKind {
    pub fn of(channel: &ChannelId, instrument: &Instrument) -> Self {
        match (instrument.quantity_of(channel), channel.instrument_code()) {
            (Quantity::Acceleration, _) | (_, Some('N')) => Self::Accelerometer,
            (_, Some('H' | 'P')) => Self::Seismometer,
            (_, Some('L')) => Self::LowGainSeismometer,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Axis {
    /// As the monitor names it, after aliases.
    pub channel: ChannelId,
    pub kind: SensorKind,
    pub quantity: Quantity,
    pub sensitivity: Option<f64>,
    pub direction: Option<Offset>,
    pub is_vertical: bool,
    pub position: Option<Position>,
}

impl Axis {
    /// `listed` is the name under which the stations file has `instrument`.
    pub fn new(channel: &ChannelId, listed: &ChannelId, instrument: &Instrument) -> Self {
        Self {
            channel: channel.clone(),
            kind: SensorKind::of(listed, instrument),
            quantity: instrument.quantity_of(listed),
            sensitivity: instrument.sensitivity,
            direction: instrument.direction_of(listed),
            is_vertical: instrument.is_vertical(listed),
            position: None,
        }
    }

    /// `None` outside the channel's epochs.
    pub fn at(network: &Network, channel: &ChannelId, time: Time) -> Option<Self> {
        let site = network.site(channel, time)?;
        let listed = site.channel.as_ref().unwrap_or(channel);
        Some(Self {
            position: Some(site.position),
            ..Self::new(channel, listed, &site.instrument)
        })
    }

    /// The channels that the stations file lists for a station at `time`, by sensor, the best
    /// first. Slow channels are left out, unless they share the band code of `like`.
    pub fn sensors(
        network: &Network,
        station: &StationId,
        like: Option<&ChannelId>,
        time: Time,
    ) -> Vec<Vec<Self>> {
        let band = |id: &ChannelId| id.code.chars().next();
        let speed = |id: &ChannelId| match like.is_some_and(|like| band(like) == band(id)) {
            true => Some(0),
            false => FAST_BANDS.find(band(id)?),
        };
        let sites = network
            .sites(station)
            .filter(|site| site.epoch.contains(&time));
        let channels: BTreeSet<_> = sites
            .filter_map(|site| site.channel.clone())
            .map(|id| network.aliases.resolve(id))
            .filter(|id| id.station == *station && id.is_seismic() && speed(id).is_some())
            .collect();
        let axes: Vec<_> = channels
            .iter()
            .filter_map(|id| Self::at(network, id, time))
            .collect();
        let sensors = axes.chunk_by(|a, b| a.channel.sensor() == b.channel.sensor());
        let mut sensors: Vec<_> = sensors.map(<[_]>::to_vec).collect();
        sensors.sort_by_key(|sensor| (sensor[0].kind, speed(&sensor[0].channel)));
        sensors
    }

    /// How to get this axis's counts from the channels of one `sensor`, if the metadata is enough.
    /// With `is_integrated`, this axis is an accelerometer's whose integral is wanted.
    pub fn mix_of(&self, sensor: &[Self], is_integrated: bool) -> Option<Mix> {
        let term = |(axis, share): (&Self, f64)| {
            let gain = match (self.sensitivity, axis.sensitivity) {
                (Some(ours), Some(theirs)) => ours / theirs,
                _ if axis.channel.sensor() == self.channel.sensor() => 1.0,
                _ => return None,
            };
            Some(Term {
                channel: axis.channel.clone(),
                weight: (share * gain) as f32,
                is_integrated: match (self.quantity, axis.quantity) {
                    (Quantity::Velocity, theirs) => theirs == Quantity::Acceleration,
                    (Quantity::Acceleration, Quantity::Acceleration) => is_integrated,
                    (Quantity::Acceleration, Quantity::Velocity) => {
                        is_integrated.then_some(false)?
                    }
                },
            })
        };
        Some(Mix {
            terms: self
                .shares(sensor)?
                .into_iter()
                .map(term)
                .collect::<Option<_>>()?,
            kind: sensor[0].kind,
        })
    }

    /// The fewest channels whose directions add up to this one's, so that a fault on one channel
    /// spoils no more than it must.
    fn shares<'a>(&self, sensor: &'a [Self]) -> Option<Vec<(&'a Self, f64)>> {
        let namesake = sensor.iter().find(|axis| axis.channel == self.channel);
        if let Some(axis) = namesake.filter(|it| it.direction.is_none() || self.direction.is_none())
        {
            return Some(vec![(axis, 1.0)]);
        }
        let wanted = self.direction?;
        let mut known: Vec<_> = sensor
            .iter()
            .filter_map(|axis| Some((axis, axis.direction?)))
            .collect();
        let letter = |axis: &Self| axis.channel.code.chars().last();
        known.sort_by_key(|(axis, _)| letter(axis) != letter(self));
        // A few sensors list their channels under two sets of letters.
        known.truncate(6);

        let solve = |subset: u32, tolerance: f64| {
            let chosen = known
                .iter()
                .enumerate()
                .filter(|(i, _)| subset >> i & 1 == 1);
            let chosen: Vec<_> = chosen.map(|(_, it)| it).collect();
            let axes = DMatrix::from_fn(3, chosen.len(), |row, column| chosen[column].1[row]);
            let wanted = DVector::from_column_slice(wanted.as_slice());
            let shares = axes.tr_mul(&axes).try_inverse()? * axes.tr_mul(&wanted);
            let fits = (&axes * &shares - wanted).norm() < tolerance && shares.amax() <= MAX_WEIGHT;
            fits.then(|| {
                chosen
                    .iter()
                    .map(|it| it.0)
                    .zip(shares.iter().copied())
                    .collect()
            })
        };
        let tries = [(1, EXACT), (2, EXACT), (3, EXACT), (1, CLOSE), (2, CLOSE)];
        tries.into_iter().find_map(|(count, tolerance)| {
            let mut subsets = (1..1u32 << known.len()).filter(|it| it.count_ones() == count);
            subsets.find_map(|subset| solve(subset, tolerance))
        })
    }
}

/// The times at which an epoch of the station begins or ends, in order, from `Time::MIN`.
pub(super) fn epoch_bounds(network: &Network, station: &StationId) -> BTreeSet<Time> {
    let bounds = network
        .sites(station)
        .flat_map(|site| [site.epoch.start, site.epoch.end]);
    bounds
        .chain([Time::MIN])
        .filter(|&time| time < Time::MAX)
        .collect()
}
