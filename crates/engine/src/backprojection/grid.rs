//! The trial sources, their travel times, and the time step and band that suit them.

use std::fmt;

use aftermatch_core::{Network, Offset, Phase, Position, StationId, VelocityModel};
use rayon::prelude::*;

use super::BackprojectionSettings;
use super::region::{MIN_STATIONS, Region, STATIONS_PER_NODE};
use crate::signal::SampleGrid;

pub const PHASES: [Phase; 2] = [Phase::P, Phase::S];

/// A layered model predicts times to a few per cent, so finer steps than this gain nothing.
const STEPS_PER_SCALE: f64 = 28.0;
/// The step is widened until there are about this many nodes at most. The second limit is for a
/// step that is set.
const MAX_NODES: [f64; 2] = [200_000.0, 1_000_000.0];
/// An S wave crosses one step in this many ticks. A source between nodes is then off by less than
/// the width of an onset.
const TICKS_PER_STEP: f64 = 3.5;
/// A node leaves out stations that are this many scales farther away than its nearest. The wait
/// for their S waves would delay every final event.
const RANGE_SCALES: f64 = 1.5;
/// Travel times are computed at this many ranges, and interpolated between them.
const RANGES: usize = 48;

/// It is immutable, and shared by every engine of a monitor.
#[derive(Debug)]
pub struct SourceGrid {
    /// In the order of their names, as are the region's sensors.
    pub(super) stations: Vec<StationId>,
    positions: Vec<Position>,
    pub(super) region: Region,
    pub(super) model: VelocityModel,
    /// The samples of the onset functions.
    pub(super) ticks: SampleGrid,
    pub(super) band_hz: [f64; 2],
    pub(super) step_km: f64,
    pub(super) depths_km: Vec<f64>,
    pub(super) columns: Vec<Column>,
    /// The longest travel time of any node, in ticks.
    pub(super) longest: i64,
}

/// The nodes beneath one epicentre.
#[derive(Debug)]
pub struct Column {
    /// Steps east and north of the centre.
    pub cell: [i32; 2],
    /// Nearest first.
    pub stations: Vec<usize>,
    /// Travel times in ticks: for each depth, for each of the stations, P and then S.
    pub delays: Vec<[u16; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Node {
    pub column: usize,
    pub level: usize,
}

impl SourceGrid {
    /// `None` if the network cannot locate anything. `bands_hz` are the templates' pass bands.
    pub fn new(
        settings: &BackprojectionSettings,
        network: &Network,
        bands_hz: &[[f64; 2]],
    ) -> Option<Self> {
        let (stations, positions) = newest_positions(network);
        let region = Region::new(settings, &positions)?;
        let step_km = step_km(settings, &region);
        let depths_km = region.depths(step_km);
        let model = network.model.clone();
        let speed = model.velocity_km_s(Phase::S, depths_km[depths_km.len() / 3]);
        let ticks = SampleGrid::new(two_digits(TICKS_PER_STEP * speed / step_km));
        let mut grid = Self {
            band_hz: (settings.band_hz).unwrap_or_else(|| band_hz(bands_hz, ticks.rate_hz())),
            stations,
            positions,
            region,
            model,
            ticks,
            step_km,
            depths_km,
            columns: Vec::new(),
            longest: 0,
        };
        grid.columns = grid.columns();
        let delays = grid.columns.iter().flat_map(|column| &column.delays);
        grid.longest = delays.map(|&[_, s]| i64::from(s)).max()?;
        Some(grid)
    }

    /// Whether `network` has the stations and the model that it was made for.
    pub fn is_of(&self, network: &Network) -> bool {
        let (stations, positions) = newest_positions(network);
        stations == self.stations && positions == self.positions && network.model == self.model
    }

    /// About the longest time between a node's P and S waves. One earthquake's arrivals can be
    /// taken for another's whose origin time is within this of its own.
    pub fn s_minus_p_s(&self) -> f64 {
        self.ticks.seconds(self.longest as f64 / 3.0)
    }

    /// The width of an onset. Picks that are closer than this are the same.
    pub fn onset_s(&self) -> f64 {
        self.ticks.seconds(3.0)
    }

    pub(super) fn nodes(&self) -> usize {
        self.columns.len() * self.depths_km.len()
    }

    pub(super) fn place(&self, node: Node) -> Offset {
        let mut place = self.epicentre(self.columns[node.column].cell);
        place.z = self.depths_km[node.level];
        place
    }

    /// The node's stations, each with its P and S travel times in ticks.
    pub(super) fn delays(&self, node: Node) -> impl Iterator<Item = (usize, [i64; 2])> {
        let Column {
            stations, delays, ..
        } = &self.columns[node.column];
        let delays = delays[node.level * stations.len()..].iter();
        let delays = delays.map(|both| both.map(i64::from));
        stations.iter().copied().zip(delays)
    }

    fn epicentre(&self, [east, north]: [i32; 2]) -> Offset {
        Offset::new(east.into(), north.into(), 0.0) * self.step_km
    }

    fn columns(&self) -> Vec<Column> {
        let sensors = &self.region.sensors;
        let cells = self.region.epicentres(self.step_km);
        let nearest: Vec<_> = cells.par_iter().map(|&it| self.nearest(it)).collect();
        let mut farthest_km = vec![self.step_km; sensors.len()];
        for &(km, station) in nearest.iter().flatten() {
            farthest_km[station] = farthest_km[station].max(km);
        }
        let tables: Vec<Vec<_>> = (sensors.par_iter().zip(&farthest_km))
            .map(|(sensor, &km)| {
                let table = |&depth_km| TravelTable::new(&self.model, depth_km, sensor.z, km);
                self.depths_km.iter().map(table).collect()
            })
            .collect();
        let rate_hz = self.ticks.rate_hz();
        let column = |(cell, nearest): ([i32; 2], Vec<(f64, usize)>)| {
            let at_level = |level: usize| {
                let tables = &tables;
                nearest.iter().map(move |&(km, station)| {
                    let times_s = tables[station][level].times_s(km);
                    times_s.map(|time_s| (time_s * rate_hz + 0.5) as u16)
                })
            };
            let delays = (0..self.depths_km.len()).flat_map(at_level).collect();
            Column {
                cell,
                stations: nearest.iter().map(|&(_, station)| station).collect(),
                delays,
            }
        };
        cells.into_par_iter().zip(nearest).map(column).collect()
    }

    /// The stations that an epicentre is stacked on, with their ranges.
    fn nearest(&self, cell: [i32; 2]) -> Vec<(f64, usize)> {
        let range_km = |sensor: &Offset| (sensor - self.epicentre(cell)).xy().norm();
        let mut nearest: Vec<_> = self.region.sensors.iter().map(range_km).zip(0..).collect();
        nearest.sort_by(|a, b| a.0.total_cmp(&b.0));
        let limit_km = nearest[0].0 + RANGE_SCALES * self.region.scale_km;
        let within = nearest.partition_point(|&(km, _)| km <= limit_km);
        nearest[..within.clamp(MIN_STATIONS, STATIONS_PER_NODE)].to_vec()
    }
}

impl fmt::Display for SourceGrid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let area_km2 = self.columns.len() as f64 * self.step_km.powi(2);
        let [top, bottom] = self.region.depth_km;
        let [low, high] = self.band_hz;
        write!(
            f,
            "{} stations, {} km2 in steps of {} km, depths of {top:.1} to {bottom:.1} km, \
             {low} to {high} Hz",
            self.stations.len(),
            two_digits(area_km2),
            two_digits(self.step_km),
        )
    }
}

/// P and S times from one depth to one sensor.
struct TravelTable {
    farthest_km: f64,
    /// At ranges that grow as squares, since times bend most near the sensor.
    times_s: Vec<[f64; 2]>,
}

impl TravelTable {
    fn new(model: &VelocityModel, depth_km: f64, sensor_km: f64, farthest_km: f64) -> Self {
        let times_s = |i: usize| {
            let range_km = farthest_km * (i as f64 / RANGES as f64).powi(2);
            let offset = Offset::new(range_km, 0.0, sensor_km - depth_km);
            PHASES.map(|phase| model.ray_to(phase, depth_km, offset).time_s)
        };
        Self {
            farthest_km,
            times_s: (0..=RANGES).map(times_s).collect(),
        }
    }

    fn times_s(&self, range_km: f64) -> [f64; 2] {
        let position = (range_km / self.farthest_km).sqrt() * RANGES as f64;
        let below = (position as usize).min(RANGES - 1);
        let share = position - below as f64;
        let [near, far] = [self.times_s[below], self.times_s[below + 1]];
        [0, 1].map(|phase| near[phase] + share * (far[phase] - near[phase]))
    }
}

/// Each station where its latest epoch has it.
fn newest_positions(network: &Network) -> (Vec<StationId>, Vec<Position>) {
    let inventory = &network.inventory;
    let newest = |id: &StationId| {
        let site = inventory.sites(id).iter().max_by_key(|it| it.epoch.start)?;
        Some((id.clone(), site.position))
    };
    inventory.stations().filter_map(newest).unzip()
}

fn step_km(settings: &BackprojectionSettings, region: &Region) -> f64 {
    let area_km2 = region.area_km2();
    let limit = MAX_NODES[usize::from(settings.step_km.is_some())];
    let mut step_km = (settings.step_km).unwrap_or(region.scale_km / STEPS_PER_SCALE);
    while area_km2 / step_km.powi(2) * region.depths(step_km).len() as f64 > limit {
        step_km *= 1.05;
    }
    step_km
}

/// The templates' bands and an octave above them. A small array has short ticks, and its band is
/// raised until an onset's window holds most of the longest period.
fn band_hz(bands_hz: &[[f64; 2]], tick_rate_hz: f64) -> [f64; 2] {
    let lowest = bands_hz.iter().map(|it| it[0]).fold(f64::MAX, f64::min);
    let highest = bands_hz.iter().map(|it| it[1]).fold(0.0, f64::max);
    let low = two_digits(lowest.max(tick_rate_hz / 5.0));
    [low, (2.0 * highest).max(8.0 * low)]
}

pub fn two_digits(value: f64) -> f64 {
    format!("{value:.1e}").parse().unwrap_or(value)
}
