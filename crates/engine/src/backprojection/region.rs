//! Where earthquakes are searched for, in kilometres east, north and down from the network's
//! centre.

use std::collections::BTreeSet;

use aftermatch_core::{Offset, Position};

use super::BackprojectionSettings;
use crate::signal::median;

/// A node is stacked on its nearest stations. Farther ones add noise to a small earthquake, and a
/// large one does not need them.
pub const STATIONS_PER_NODE: usize = 24;
/// Fewer stations than this cannot fix an epicentre.
pub const MIN_STATIONS: usize = 3;
/// By default, the region reaches this many scales from the third-nearest station.
const MARGIN_SCALES: f64 = 0.9;
/// Most earthquakes are no deeper than this.
const CRUST_KM: f64 = 30.0;

#[derive(Clone, Debug)]
pub struct Region {
    /// At sea level.
    pub centre: Position,
    pub sensors: Vec<Offset>,
    /// The usual distance between two stations that are stacked together.
    pub scale_km: f64,
    /// Top, then bottom.
    pub depth_km: [f64; 2],
    /// South and north, then west and east, if the settings give them.
    bounds_deg: Option<[[f64; 2]; 2]>,
}

impl Region {
    /// `None` if the stations are too few, or stand at one place.
    pub fn new(settings: &BackprojectionSettings, stations: &[Position]) -> Option<Self> {
        if stations.len() < MIN_STATIONS {
            return None;
        }
        let from_first: Vec<_> = stations
            .iter()
            .map(|it| stations[0].offset_to(it))
            .collect();
        let middle = |axis: usize| median(from_first.iter().map(|it| it[axis]).collect());
        let centre = Position {
            depth_km: 0.0,
            ..stations[0].moved(Offset::new(middle(0)?, middle(1)?, 0.0))
        };
        let sensors: Vec<_> = stations.iter().map(|it| centre.offset_to(it)).collect();
        let usual_distance = |neighbours: usize| {
            let of_station = |from: &Offset| {
                let mut distances: Vec<_> = sensors.iter().map(|to| (to - from).norm()).collect();
                distances.sort_by(f64::total_cmp);
                median(distances.into_iter().skip(1).take(neighbours).collect())
            };
            median(sensors.iter().filter_map(of_station).collect())
        };
        let scale_km = usual_distance(STATIONS_PER_NODE - 1).filter(|&km| km >= 0.001)?;
        let top = median(sensors.iter().map(|it| it.z).collect())?;
        let highest = sensors.iter().map(|it| it.z).fold(top, f64::min);
        let thickness = (2.0 * usual_distance(usize::MAX)?)
            .min(CRUST_KM)
            .max(0.6 * scale_km);
        Some(Self {
            centre,
            sensors,
            scale_km,
            depth_km: settings.depth_km.unwrap_or([highest, top + thickness]),
            bounds_deg: (settings.latitude_deg.zip(settings.longitude_deg)).map(Into::into),
        })
    }

    /// Whether the region holds the epicentre of `place`.
    pub fn contains(&self, place: Offset) -> bool {
        let Some([[south, north], [west, east]]) = self.bounds_deg else {
            let is_near = |sensor: &&Offset| (*sensor - place).xy().norm() <= self.margin_km();
            return self
                .sensors
                .iter()
                .filter(is_near)
                .nth(MIN_STATIONS - 1)
                .is_some();
        };
        let at = self.centre.moved(place);
        (south..=north).contains(&at.latitude)
            && (at.longitude - west).rem_euclid(360.0) <= (east - west).rem_euclid(360.0)
    }

    /// The region's epicentres on a square grid, as whole steps east and north.
    pub fn epicentres(&self, step_km: f64) -> Vec<[i32; 2]> {
        let mut cells = BTreeSet::new();
        for [low, high] in self.boxes() {
            let steps = |axis: usize| {
                (low[axis] / step_km).floor() as i32..=(high[axis] / step_km).ceil() as i32
            };
            cells.extend(steps(0).flat_map(|east| steps(1).map(move |north| [east, north])));
        }
        let place = |[east, north]: [i32; 2]| Offset::new(east.into(), north.into(), 0.0) * step_km;
        let inside = cells.into_iter().filter(|&it| self.contains(place(it)));
        let inside: Vec<_> = inside.collect();
        // A region that is set may be smaller than a step.
        match (inside.is_empty(), self.bounds_deg) {
            (true, Some(_)) => {
                let [low, high] = self.boxes()[0];
                vec![[0, 1].map(|axis| ((low[axis] + high[axis]) / 2.0 / step_km).round() as i32)]
            }
            _ => inside,
        }
    }

    pub fn area_km2(&self) -> f64 {
        let [low, high] = self.boxes()[0];
        let step_km = (high - low).xy().max() / 20.0;
        self.epicentres(step_km).len() as f64 * step_km * step_km
    }

    /// The depths of the nodes. Times change less with depth than with distance, and less still
    /// deep down, so the levels are farther apart than the step.
    pub fn depths(&self, step_km: f64) -> Vec<f64> {
        let [top, bottom] = self.depth_km;
        let spacing = |depth: f64| 2.0 * step_km + 0.15 * (depth - top);
        let first = (top + step_km).min((top + bottom) / 2.0);
        std::iter::successors(Some(first), |&depth| Some(depth + spacing(depth)))
            .take_while(|&depth| depth <= bottom)
            .collect()
    }

    fn margin_km(&self) -> f64 {
        MARGIN_SCALES * self.scale_km
    }

    /// The corners of rectangles that together cover the region.
    fn boxes(&self) -> Vec<[Offset; 2]> {
        let Some([[south, north], [west, east]]) = self.bounds_deg else {
            let margin = Offset::repeat(self.margin_km());
            let around = |sensor: &Offset| [sensor - margin, sensor + margin];
            return self.sensors.iter().map(around).collect();
        };
        let width = (east - west).rem_euclid(360.0);
        let mut corners = [Offset::repeat(f64::MAX), Offset::repeat(f64::MIN)];
        for (row, column) in (0..=8).flat_map(|row| (0..=8).map(move |column| (row, column))) {
            let place = self.centre.offset_to(&Position {
                latitude: south + (north - south) * f64::from(row) / 8.0,
                longitude: west + width * f64::from(column) / 8.0,
                depth_km: 0.0,
            });
            corners = [corners[0].inf(&place), corners[1].sup(&place)];
        }
        vec![corners]
    }
}
