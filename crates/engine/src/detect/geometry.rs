//! The grid around a template, and how each node delays each station (Zhang & Wen 2015, eq. 1).

use aftermatch_core::{Offset, SettingError, within};
use nalgebra::Matrix3;
use serde::{Deserialize, Serialize};

use super::false_alarm::Trials;
use crate::delay_bound::LocalDelay;
use crate::signal::Preprocessor;
use crate::templates::Template;

/// A stack's peak is about half the shortest wavelength wide. A coarser step falls between peaks
/// and lands on side lobes.
const STEPS_PER_WAVELENGTH: f64 = 4.0;
/// Default half-widths: 2 km and 1 km for S waves up to 8 Hz in the upper crust.
const RADIUS_WAVELENGTHS: f64 = 5.0;
const DEPTH_RADIUS_WAVELENGTHS: f64 = 2.5;
/// Nodes on each side of the template, along any axis.
const MAX_STEPS: f64 = 1000.0;

/// The `[grid]` table. What is absent follows the wavelength at each template.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GridSettings {
    pub radius_km: Option<f64>,
    pub step_km: Option<f64>,
    pub depth_radius_km: Option<f64>,
    pub depth_step_km: Option<f64>,
}

impl GridSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        for (prefix, radius, step) in [
            ("", self.radius_km, self.step_km),
            (
                "depth_",
                self.depth_radius_km,
                self.depth_step_km.or(self.step_km),
            ),
        ] {
            within(&format!("grid.{prefix}radius_km"), radius, 0.0..=200.0)?;
            within(&format!("grid.{prefix}step_km"), step, 1e-5..=200.0)?;
            if radius
                .zip(step)
                .is_some_and(|(radius, step)| radius / step > MAX_STEPS)
            {
                return Err(SettingError::invalid(
                    format!("grid.{prefix}radius_km"),
                    format!(
                        "is more than {MAX_STEPS} steps; make it smaller or \
                     grid.{prefix}step_km larger"
                    ),
                ));
            }
        }
        Ok(())
    }
}

/// Steps east, north and down from the template.
pub type Node = [i32; 3];

/// A box of nodes, both corners included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    pub low: Node,
    pub high: Node,
}

#[derive(Clone, Debug)]
pub struct Geometry {
    pub step_km: Offset,
    pub whole: Cell,
    paths: Vec<Paths>,
    stations: usize,
    /// The mean change of delay per km, in samples. It is taken out of the delays and put into the
    /// origin time, so that a source that moves away from every station stays in one slot, and a
    /// cell's bound covers only how the stations differ.
    common: Offset,
    /// Covariance between the stations of the change of delay per km, in samples.
    pub spread: Matrix3<f64>,
    /// Each station's least and greatest delay over the whole grid.
    pub reach: Vec<[i32; 2]>,
}

/// Stations whose delays are worked out together, in one vector.
pub const GROUP: usize = 8;

/// A group of stations as [`aftermatch_core::Ray::delay_s`] sees them. The last is padded with zeros.
#[derive(Clone, Copy, Debug, Default)]
struct Paths {
    apparent: [[f64; GROUP]; 3],
    length_km: [f64; GROUP],
    samples_per_km: [f64; GROUP],
}

impl Geometry {
    pub fn new(template: &Template, settings: &GridSettings, preprocessor: &Preprocessor) -> Self {
        let rays = || template.stations.iter().map(|station| station.ray);
        let slowest = rays().map(|ray| ray.slowness.norm()).fold(0.0, f64::max);
        let tops = || preprocessor.bands_hz.iter().map(|band| band[1]);
        let shortest_km = 1.0 / (slowest * tops().fold(0.0, f64::max));
        let longest_km = 1.0 / (slowest * tops().fold(f64::MAX, f64::min));
        let axis = |radius: Option<f64>, wavelengths: f64, step: Option<f64>| {
            let radius = radius.unwrap_or(wavelengths * longest_km);
            let step = step
                .unwrap_or(shortest_km / STEPS_PER_WAVELENGTH)
                .max(radius / MAX_STEPS);
            (step, (radius / step + 1e-6) as i32)
        };
        let (step, half) = axis(settings.radius_km, RADIUS_WAVELENGTHS, settings.step_km);
        let depth_step = settings.depth_step_km.or(settings.step_km);
        let (depth_step, down) = axis(
            settings.depth_radius_km,
            DEPTH_RADIUS_WAVELENGTHS,
            depth_step,
        );
        let up = down
            .min(((template.event.position.depth_km - template.surface_km) / depth_step) as i32);
        let whole = Cell {
            low: [-half, -half, -up],
            high: [half, half, down],
        };
        Self::with_nodes(
            template,
            Offset::new(step, step, depth_step),
            whole,
            preprocessor,
        )
    }

    /// The matched filter's grid: the template's place alone.
    pub fn point(template: &Template, preprocessor: &Preprocessor) -> Self {
        Self::with_nodes(template, Offset::zeros(), Cell::of([0; 3]), preprocessor)
    }

    fn with_nodes(
        template: &Template,
        step_km: Offset,
        whole: Cell,
        preprocessor: &Preprocessor,
    ) -> Self {
        let rate_hz = preprocessor.grid.rate_hz();
        let windows = template.windows().count() as f64;
        let gradients = || {
            let stations = template.stations.iter();
            stations.map(|s| (s.ray.slowness * -rate_hz, s.windows.len() as f64 / windows))
        };
        let common: Offset = gradients()
            .map(|(gradient, weight)| gradient * weight)
            .sum();
        let spread =
            gradients().map(|(g, weight)| (g - common) * (g - common).transpose() * weight);
        let stations = template.stations.len();
        let mut paths = vec![Paths::default(); stations.div_ceil(GROUP)];
        for (i, station) in template.stations.iter().enumerate() {
            let (paths, lane, apparent) = (
                &mut paths[i / GROUP],
                i % GROUP,
                station.ray.apparent_station(),
            );
            (0..3).for_each(|axis| paths.apparent[axis][lane] = apparent[axis]);
            paths.length_km[lane] = station.ray.length_km;
            paths.samples_per_km[lane] = station.ray.slowness.norm() * rate_hz;
        }
        let mut geometry = Self {
            step_km,
            whole,
            paths,
            stations,
            common,
            spread: spread.sum(),
            reach: vec![],
        };
        geometry.reach = geometry.delay_ranges(whole).collect();
        geometry
    }

    pub fn offset(&self, node: Node) -> Offset {
        Offset::from(node.map(f64::from)).component_mul(&self.step_km)
    }

    /// The nearest place on or within the grid's edges.
    pub fn clamp(&self, offset: Offset) -> Offset {
        offset
            .sup(&self.offset(self.whole.low))
            .inf(&self.offset(self.whole.high))
    }

    /// Half-widths; downward for depth, since the surface may cut the grid short above.
    pub fn radius_km(&self) -> Offset {
        self.offset(self.whole.high)
    }

    /// Whether `offset` is within half a step of an end of an axis that is searched.
    pub fn is_on_edge(&self, offset: Offset) -> bool {
        let ends = [self.offset(self.whole.low), self.radius_km()];
        let near =
            |axis: usize, end: &Offset| (offset - end)[axis].abs() < self.step_km[axis] / 2.0;
        self.searched_axes()
            .any(|axis| ends.iter().any(|end| near(axis, end)))
    }

    /// Whether the epicentre at `offset` is on the grid's edge, whatever its depth.
    pub fn is_epicentre_on_edge(&self, offset: Offset) -> bool {
        let room = self.radius_km() - offset.abs();
        let mut level_axes = self.searched_axes().filter(|&axis| axis < 2);
        level_axes.any(|axis| room[axis] < self.step_km[axis] / 2.0)
    }

    /// Which axes have more than one node.
    pub fn searched_axes(&self) -> impl Iterator<Item = usize> + use<> {
        let Cell { low, high } = self.whole;
        (0..3).filter(move |&axis| low[axis] < high[axis])
    }

    /// The RMS change in the stations' delays, in samples, for one step along an axis.
    pub fn step_delay(&self, axis: usize) -> f64 {
        self.spread[(axis, axis)].sqrt() * self.step_km[axis]
    }

    /// Samples by which a source at `offset` delays a station, beyond the common delay.
    pub fn delay(&self, station: usize, offset: Offset) -> f64 {
        let (paths, lane) = (&self.paths[station / GROUP], station % GROUP);
        let distance = (Offset::from(paths.apparent.map(|axis| axis[lane])) - offset).norm();
        (distance - paths.length_km[lane]) * paths.samples_per_km[lane] - self.common_delay(offset)
    }

    /// The derivative of [`Self::delay`].
    pub fn gradient(&self, station: usize, offset: Offset) -> Offset {
        let (paths, lane) = (&self.paths[station / GROUP], station % GROUP);
        let toward = Offset::from(paths.apparent.map(|axis| axis[lane])) - offset;
        -toward * (paths.samples_per_km[lane] / toward.norm().max(1e-9)) - self.common
    }

    /// Samples by which a stack at `offset` peaks after its origin time.
    pub fn common_delay(&self, offset: Offset) -> f64 {
        self.common.dot(&offset)
    }

    /// For each station, whole-sample bounds on the delay of every node of `cell`; for a single
    /// node, its delay twice.
    pub fn delay_ranges(&self, cell: Cell) -> impl Iterator<Item = [i32; 2]> {
        let groups = (0..self.paths.len()).map(move |group| self.group_ranges(group, cell));
        let ranges = groups.flat_map(|[least, most]| (0..GROUP).map(move |i| [least[i], most[i]]));
        ranges.take(self.stations)
    }

    /// The lower and the upper [`Self::delay_ranges`] of one group of stations.
    #[inline(always)]
    pub fn group_ranges(&self, group: usize, cell: Cell) -> [[i32; GROUP]; 2] {
        let (mut centre, mut half, mut common) = ([0.0; 3], [0.0; 3], [0.0; 3]);
        for axis in 0..3 {
            let half_step = self.step_km[axis] / 2.0;
            centre[axis] = f64::from(cell.high[axis] + cell.low[axis]) * half_step;
            half[axis] = f64::from(cell.high[axis] - cell.low[axis]) * half_step;
            common[axis] = self.common[axis];
        }
        let dot = |a: [f64; 3], b: [f64; 3]| a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
        let (radius, common_delay) = (dot(half, half).sqrt(), dot(common, centre));
        let rounding = if radius == 0.0 { 0.0 } else { 1e-6 };
        let Paths {
            apparent,
            length_km,
            samples_per_km,
        } = &self.paths[group];
        let mut ranges = [[0; GROUP]; 2];
        for i in 0..GROUP {
            let toward = [
                apparent[0][i] - centre[0],
                apparent[1][i] - centre[1],
                apparent[2][i] - centre[2],
            ];
            let distance = dot(toward, toward).sqrt();
            let scale = samples_per_km[i] / (distance + 1e-12);
            // Close to the station, twice the slowness times the radius is the tighter limit.
            let (curved, straight) = (0.5 * scale * radius, 2.0 * samples_per_km[i]);
            let delay = LocalDelay {
                at_centre: (distance - length_km[i]) * samples_per_km[i] - common_delay,
                separation: toward,
                slowness_per_km: scale,
                linear: common,
                curvature: radius * if curved < straight { curved } else { straight },
            };
            let [least, most] = delay.bounds(half, rounding);
            (ranges[0][i], ranges[1][i]) = (nearest(least), nearest(most));
        }
        ranges
    }

    /// Halves a cell across the axis along which its delays differ most; `None` for one node.
    #[inline(always)]
    pub fn split(&self, Cell { low, high }: Cell) -> Option<[Cell; 2]> {
        let extent = |axis: usize| {
            let km = f64::from(high[axis] - low[axis]) * self.step_km[axis];
            km * km * (self.spread[(axis, axis)] + 1e-3)
        };
        let (east, north, down) = (extent(0), extent(1), extent(2));
        let widest = if down > east.max(north) {
            2
        } else {
            usize::from(north > east)
        };
        let mut halves = [Cell { low, high }; 2];
        for axis in 0..3 {
            let middle = (low[axis] + high[axis]) >> 1;
            halves[0].high[axis] = if axis == widest { middle } else { high[axis] };
            halves[1].low[axis] = if axis == widest {
                middle + 1
            } else {
                low[axis]
            };
        }
        (low != high).then_some(halves)
    }

    pub fn trials(&self) -> Trials {
        let mut spread = self.spread;
        let axes = self.searched_axes().map(|axis| {
            let (variance, column) = (spread[(axis, axis)], spread.column(axis).into_owned());
            if variance > 1e-9 {
                spread -= column * column.transpose() / variance;
            }
            let steps = self.whole.high[axis] - self.whole.low[axis];
            (
                f64::from(steps),
                variance.max(0.0).sqrt() * self.step_km[axis],
            )
        });
        Trials {
            axes: axes.collect(),
        }
    }

    /// The largest [`Self::common_delay`] on the grid, either way.
    pub fn common_reach(&self) -> i64 {
        self.common.abs().dot(&self.radius_km()).ceil() as i64
    }
}

/// Rounds a delay. Adding 1.5 * 2^52 leaves the integer in the low bits, and is several times
/// faster than a cast.
#[inline(always)]
fn nearest(delay: f64) -> i32 {
    (delay + 6_755_399_441_055_744.0).to_bits() as i32
}

impl Cell {
    pub fn of(node: Node) -> Self {
        Self {
            low: node,
            high: node,
        }
    }
}
