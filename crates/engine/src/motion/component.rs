//! One direction of a station's ground motion, and the channels that give it at any time.

use aftermatch_core::{ChannelId, Instrument, Network, Quantity, StationId, Time};

use super::SensorKind;
use super::axis::{Axis, epoch_bounds};
use super::mix::Mix;

/// A second sensor fills in for a running one only if it is this close. A sensor in a borehole and
/// one at the surface record different waves.
const SAME_PLACE_KM: f64 = 0.03;

/// The motion that `channel` would record if it stayed as it was at one time, in its counts.
#[derive(Clone, Debug)]
pub struct Component {
    pub channel: ChannelId,
    /// The epoch is looked up again in each stations file, so that a corrected file corrects it.
    as_of: Time,
    /// As it was listed when the component was made.
    instrument: Instrument,
    /// The channel records acceleration, and the component is its integral.
    pub(super) is_integrated: bool,
    pub(super) stand_ins: Vec<StandIn>,
}

/// A channel of another sensor that was seen to record the same motion, where the metadata does not
/// say so.
#[derive(Clone, Debug)]
pub(super) struct StandIn {
    pub component: Component,
    /// Turns its counts into those of the component that it stands in for.
    pub gain: f64,
    pub cc: f64,
}

/// What the stations file lacks for a component.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortcoming {
    /// An epoch has no sensitivity, so a change of gain is not corrected.
    NoSensitivity,
    /// An epoch has no azimuth or dip, and its code implies none.
    NoOrientation,
    /// From this time the station has other channels, which cannot be converted.
    NotConvertible(Time),
}

impl Component {
    /// A channel that is declared to record acceleration is integrated to velocity.
    pub fn new(network: &Network, channel: &ChannelId, time: Time) -> Self {
        let site = network.site(channel, time);
        let instrument = site.map(|site| site.instrument).unwrap_or_default();
        Self {
            channel: channel.clone(),
            as_of: time,
            instrument,
            is_integrated: instrument.quantity == Some(Quantity::Acceleration),
            stand_ins: Vec::new(),
        }
    }

    /// Components for comparing what `recorded` channels of one station had at `time` with the
    /// recordings of any other time. They are the channels as the station last had them.
    pub fn shared(
        network: &Network,
        station: &StationId,
        recorded: &[&ChannelId],
        time: Time,
    ) -> Vec<Self> {
        let mut bounds = epoch_bounds(network, station).into_iter().rev();
        let last = bounds.find_map(|bound| {
            let sensors = Axis::sensors(network, station, recorded.first().copied(), bound);
            (!sensors.is_empty()).then_some((bound, sensors))
        });
        let (last, sensors) = last.unwrap_or((time, Vec::new()));
        let is_of = |sensor: &[Axis], id: &ChannelId| sensor[0].channel.sensor() == id.sensor();
        let has_retired = recorded
            .iter()
            .any(|id| !sensors.iter().any(|it| is_of(it, id)));
        let mut components: Vec<_> = (sensors.iter().enumerate())
            .filter(|(rank, sensor)| {
                *rank == 0 && has_retired || recorded.iter().any(|id| is_of(sensor, id))
            })
            .flat_map(|(_, sensor)| sensor)
            .map(|axis| Self::new(network, &axis.channel, last))
            .collect();
        for &id in recorded {
            if components.iter().all(|it| it.channel != *id) {
                components.push(Self::new(network, id, time));
            }
        }
        components
    }

    pub fn is_vertical(&self, network: &Network) -> bool {
        self.axis(network).is_vertical
    }

    /// Whether both are one channel with one gain and orientation.
    pub fn is_same(&self, other: &Self) -> bool {
        (&self.channel, self.instrument) == (&other.channel, other.instrument)
    }

    /// Takes the stand-ins of an equal component, and keeps the better where both have one.
    pub fn merge(&mut self, other: Self) {
        let stand_ins = &mut self.stand_ins;
        stand_ins.extend(other.stand_ins);
        stand_ins.sort_by(|a, b| {
            let by_channel = a.component.channel.cmp(&b.component.channel);
            by_channel.then(b.cc.total_cmp(&a.cc))
        });
        stand_ins.dedup_by(|a, b| a.component.channel == b.component.channel);
    }

    /// Whether any channel that is running at `time` gives it.
    pub fn is_recorded(&self, network: &Network, time: Time) -> bool {
        !self.mixes(network, time).is_empty()
    }

    /// The channels that it is read from at `time` while they are well. If none is running, this is
    /// its own channel.
    pub fn preferred(&self, network: &Network, time: Time) -> Vec<ChannelId> {
        match self.mixes(network, time).into_iter().next() {
            Some(mix) => mix.terms.into_iter().map(|term| term.channel).collect(),
            None => vec![self.channel.clone()],
        }
    }

    /// Every channel that gives it at some time.
    pub fn sources(&self, network: &Network) -> Vec<ChannelId> {
        let bounds = epoch_bounds(network, &self.channel.station).into_iter();
        let mixes = bounds.flat_map(|time| self.mixes(network, time));
        let channels = mixes.flat_map(|mix| mix.terms).map(|term| term.channel);
        channels.chain([self.channel.clone()]).collect()
    }

    /// What keeps its own epoch and later ones from being corrected.
    pub fn shortcomings(&self, network: &Network) -> Vec<Shortcoming> {
        let station = &self.channel.station;
        let bounds = epoch_bounds(network, station);
        let mut found = Vec::new();
        let mut was_recorded = true;
        for &time in [&self.as_of].into_iter().chain(bounds.range(self.as_of..)) {
            if let Some(axis) = Axis::at(network, &self.channel, time) {
                found.extend(
                    axis.sensitivity
                        .is_none()
                        .then_some(Shortcoming::NoSensitivity),
                );
                found.extend(
                    axis.direction
                        .is_none()
                        .then_some(Shortcoming::NoOrientation),
                );
            }
            if !Axis::sensors(network, station, Some(&self.channel), time).is_empty() {
                let is_recorded = self.is_recorded(network, time);
                found.extend(
                    (was_recorded && !is_recorded).then_some(Shortcoming::NotConvertible(time)),
                );
                was_recorded = is_recorded;
            }
        }
        found
    }

    /// The ways to get it at `time`, one for each sensor. Its own sensor comes first, and then the
    /// most sensitive.
    pub(super) fn mixes(&self, network: &Network, time: Time) -> Vec<Mix> {
        let ours = self.axis(network);
        let is_own = |sensor: &[Axis]| sensor[0].channel.sensor() == self.channel.sensor();
        let mut sensors = Axis::sensors(network, &self.channel.station, Some(&self.channel), time);
        if !sensors
            .iter()
            .flatten()
            .any(|axis| axis.channel == self.channel)
        {
            // A station that lists no channels has any.
            let unlisted = Axis::at(network, &self.channel, time);
            let unlisted = unlisted.or_else(|| (time == self.as_of).then(|| ours.clone()));
            sensors.splice(..0, unlisted.map(|axis| vec![axis]));
        }
        sensors.sort_by_key(|sensor| !is_own(sensor));

        let mut mixes: Vec<Mix> = Vec::new();
        for sensor in &sensors {
            let positions = ours.position.zip(sensor[0].position);
            let is_near = positions.is_none_or(|(a, b)| a.offset_to(&b).norm() <= SAME_PLACE_KM);
            if is_near || mixes.is_empty() {
                mixes.extend(ours.mix_of(sensor, self.is_integrated));
            }
        }
        for StandIn {
            component, gain, ..
        } in &self.stand_ins
        {
            let mix = component.mixes(network, time).into_iter().next();
            let is_new = |mix: &Mix| mixes.iter().all(|known| known.sensor() != mix.sensor());
            mixes.extend(mix.filter(is_new).map(|mix| mix.scaled(*gain)));
        }
        mixes.sort_by_key(|mix| (mix.sensor() != self.channel.sensor(), mix.kind));
        mixes
    }

    pub(super) fn kind(&self, network: &Network) -> SensorKind {
        self.axis(network).kind
    }

    /// Whether its channel is an accelerometer's by its code alone, so that nobody knows whether
    /// the samples have been integrated already.
    pub(super) fn may_be_acceleration(&self, network: &Network) -> bool {
        self.instrument.quantity.is_none() && self.axis(network).quantity == Quantity::Acceleration
    }

    fn axis(&self, network: &Network) -> Axis {
        Axis::at(network, &self.channel, self.as_of)
            .unwrap_or_else(|| Axis::new(&self.channel, &self.channel, &self.instrument))
    }
}
