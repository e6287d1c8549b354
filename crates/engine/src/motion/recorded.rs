//! Reads components from the stored raw samples of one earthquake.

use std::ops::Range;
use std::sync::OnceLock;

use aftermatch_core::{ChannelId, Network, Quantity, Segment, Time};

use super::component::StandIn;
use super::mix::{self, Reading};
use super::{Channels, Component, SensorKind};
use crate::signal::{Conditioner, Preprocessor};

/// Two channels that correlate this well over an earthquake record the same motion.
const SAME_MOTION_CC: f64 = 0.9;
/// Fewer samples than this may correlate by chance.
const MIN_COMPARED: usize = 100;

/// Each channel is filtered when it is first read, exactly as live data is.
pub struct Recorded<'a> {
    preprocessor: &'a Preprocessor,
    network: &'a Network,
    time: Time,
    channels: Vec<(&'a [Segment], OnceLock<Conditioner>)>,
}

impl<'a> Recorded<'a> {
    /// `segments` are in order of channel and time. They are read through the epochs of `time`.
    pub fn new(
        preprocessor: &'a Preprocessor,
        network: &'a Network,
        segments: &'a [Segment],
        time: Time,
    ) -> Self {
        let channels = segments.chunk_by(|a, b| a.channel == b.channel);
        Self {
            preprocessor,
            network,
            time,
            channels: channels.map(|it| (it, OnceLock::new())).collect(),
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = &'a ChannelId> {
        self.channels
            .iter()
            .map(|(segments, _)| &segments[0].channel)
    }

    /// Masked samples are NaN.
    pub fn read(&self, component: &Component, band: usize, range: Range<i64>) -> Vec<f32> {
        mix::read(
            &component.mixes(self.network, self.time),
            self,
            band,
            &range,
        )
        .samples
    }

    /// Whether `range` has clipping that no other sensor replaces.
    pub fn is_clipped(&self, component: &Component, range: Range<i64>) -> bool {
        mix::read(&component.mixes(self.network, self.time), self, 0, &range).is_clipped
    }

    /// Measures, over `range`, how the station's other sensors relate to `component` where the
    /// stations file does not say. They can then stand in for it.
    pub fn find_stand_ins(&self, component: &mut Component, range: &Range<i64>) {
        let known = component.mixes(self.network, self.time);
        let others: Vec<_> = (self.channels())
            .filter(|id| id.station == component.channel.station)
            .filter(|id| known.iter().all(|mix| mix.sensor() != id.sensor()))
            .filter(|id| self.network.site(id, self.time).is_some())
            .map(|id| Component::new(self.network, id, self.time))
            .filter(|other| other.kind(self.network) != SensorKind::Other)
            .collect();
        if others.is_empty() {
            return;
        }
        let Some(ours) = self.unclipped(component, range) else {
            return;
        };
        for sensor in others.chunk_by(|a, b| a.channel.sensor() == b.channel.sensor()) {
            let integrals = (sensor.iter())
                .filter(|other| other.may_be_acceleration(self.network))
                .cloned()
                .map(|mut other| {
                    other.is_integrated = true;
                    other
                });
            let fits = sensor.iter().cloned().chain(integrals).filter_map(|other| {
                let (gain, cc) = fit(&ours, &self.unclipped(&other, range)?)?;
                Some(StandIn {
                    component: other,
                    gain,
                    cc,
                })
            });
            component
                .stand_ins
                .extend(fits.max_by(|a, b| a.cc.total_cmp(&b.cc)));
        }
    }

    /// The first band's samples from the component's own sensor, unless it is clipped.
    fn unclipped(&self, component: &Component, range: &Range<i64>) -> Option<Vec<f32>> {
        let mixes = component.mixes(self.network, self.time);
        let Reading {
            samples,
            is_clipped,
            ..
        } = mix::read(mixes.get(..1)?, self, 0, range);
        (!is_clipped).then_some(samples)
    }
}

impl Channels for Recorded<'_> {
    fn conditioner(&self, channel: &ChannelId) -> Option<&Conditioner> {
        let (segments, filtered) = self
            .channels
            .iter()
            .find(|it| it.0[0].channel == *channel)?;
        Some(filtered.get_or_init(|| {
            let site = self.network.site(channel, self.time);
            let listed = site.and_then(|it| it.channel.as_ref()).unwrap_or(channel);
            let instrument = site.map(|it| it.instrument).unwrap_or_default();
            let integrates = instrument.quantity_of(listed) == Quantity::Acceleration;
            Conditioner::of(self.preprocessor, segments, integrates)
        }))
    }
}

/// The gain that turns `theirs` into `ours`, and their correlation, if they are the same motion.
/// `theirs` is regressed on `ours`, since the noise of the less sensitive sensor then adds no bias.
fn fit(ours: &[f32], theirs: &[f32]) -> Option<(f64, f64)> {
    let pairs = ours
        .iter()
        .zip(theirs)
        .map(|(&a, &b)| (f64::from(a), f64::from(b)));
    let pairs: Vec<_> = pairs.filter(|(a, b)| !(a * b).is_nan()).collect();
    let own_energy: f64 = pairs.iter().map(|(a, _)| a * a).sum();
    let their_energy: f64 = pairs.iter().map(|(_, b)| b * b).sum();
    let product: f64 = pairs.iter().map(|(a, b)| a * b).sum();
    let cc = product.abs() / (own_energy * their_energy).sqrt();
    (pairs.len() >= MIN_COMPARED && cc >= SAME_MOTION_CC).then(|| (own_energy / product, cc))
}
