//! First arrivals in flat layers: the direct wave and the head waves.

use super::{Offset, Phase, Position};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layer {
    /// The depth of the layer's top below sea level.
    pub top_km: f64,
    pub vp_km_s: f64,
    pub vs_km_s: f64,
}

/// Flat layers. The first reaches up to the highest station, and the last has no bottom.
#[derive(Clone, Debug, PartialEq)]
pub struct VelocityModel {
    /// Never empty; tops increase.
    layers: Vec<Layer>,
}

/// Why a list of layers is not a velocity model.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum VelocityModelError {
    #[error("the velocity model has no layer")]
    Empty,
    #[error(
        "the layer at {top_km} km has vp {vp_km_s} and vs {vs_km_s}; velocities are in km/s, with \
         0.01 <= vs < vp < 20"
    )]
    BadLayer {
        top_km: f64,
        vp_km_s: f64,
        vs_km_s: f64,
    },
    #[error(
        "the layer at {top_km} km follows the one at {previous_top_km} km; list layers from the \
         top down"
    )]
    OutOfOrder { top_km: f64, previous_top_km: f64 },
}

/// The first arrival of one phase from a source to a sensor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ray {
    pub time_s: f64,
    /// Points along the ray as it leaves the source, with the length of the slowness there in
    /// s/km. Moving the source by a small `d` changes `time_s` by `-slowness.dot(d)`.
    pub slowness: Offset,
    /// Straight-line distance.
    pub length_km: f64,
}

impl Ray {
    /// Travel-time change when the source moves by `offset`. To first order this is Zhang & Wen
    /// 2015, eq. 1. Measuring from [`Self::apparent_station`] adds the wavefront's curvature,
    /// worth a whole period at 8 Hz for a source moved 4 km at a range of 20.
    pub fn delay_s(&self, offset: Offset) -> f64 {
        ((self.apparent_station() - offset).norm() - self.length_km) * self.slowness.norm()
    }

    /// Where the sensor would be if the ray left the source as it does and never bent.
    pub fn apparent_station(&self) -> Offset {
        self.slowness.normalize() * self.length_km
    }
}

/// A path in the vertical plane; slownesses in s/km, the vertical one positive down.
struct Path {
    time_s: f64,
    horizontal: f64,
    vertical: f64,
}

/// The IASP91 crust and uppermost mantle (Kennett & Engdahl 1991).
impl Default for VelocityModel {
    fn default() -> Self {
        let layers = [(0.0, 5.8, 3.36), (20.0, 6.5, 3.75), (35.0, 8.04, 4.47)].map(
            |(top_km, vp_km_s, vs_km_s)| Layer {
                top_km,
                vp_km_s,
                vs_km_s,
            },
        );
        Self {
            layers: layers.to_vec(),
        }
    }
}

impl VelocityModel {
    pub fn new(layers: Vec<Layer>) -> Result<Self, VelocityModelError> {
        if layers.is_empty() {
            return Err(VelocityModelError::Empty);
        }
        for &Layer {
            top_km,
            vp_km_s,
            vs_km_s,
        } in &layers
        {
            if !(top_km.is_finite() && 0.01 <= vs_km_s && vs_km_s < vp_km_s && vp_km_s < 20.0) {
                return Err(VelocityModelError::BadLayer {
                    top_km,
                    vp_km_s,
                    vs_km_s,
                });
            }
        }
        match layers
            .windows(2)
            .find(|pair| pair[0].top_km >= pair[1].top_km)
        {
            Some(pair) => Err(VelocityModelError::OutOfOrder {
                top_km: pair[1].top_km,
                previous_top_km: pair[0].top_km,
            }),
            None => Ok(Self { layers }),
        }
    }

    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    /// The velocity at a depth. Exactly on an interface, it is that of the layer below.
    pub fn velocity_km_s(&self, phase: Phase, depth_km: f64) -> f64 {
        let below = self
            .layers
            .partition_point(|layer| layer.top_km <= depth_km);
        velocity(&self.layers[below.saturating_sub(1)], phase)
    }

    pub fn ray(&self, phase: Phase, source: &Position, sensor: &Position) -> Ray {
        self.ray_to(phase, source.depth_km, source.offset_to(sensor))
    }

    /// The ray to a sensor at `offset` from a source at `depth_km`.
    pub fn ray_to(&self, phase: Phase, depth_km: f64, offset: Offset) -> Ray {
        let range = offset.xy().norm();
        let ends = [depth_km, depth_km + offset.z];
        let heads = self.layers[1..].iter();
        let first = heads
            .filter_map(|refractor| self.head_wave(phase, ends, range, refractor))
            .fold(self.direct_wave(phase, ends, range), |first, head| {
                if head.time_s < first.time_s {
                    head
                } else {
                    first
                }
            });
        let bearing = offset.xy().try_normalize(1e-9).unwrap_or([1.0, 0.0].into());
        Ray {
            time_s: first.time_s,
            slowness: (bearing * first.horizontal).push(first.vertical),
            length_km: offset.norm(),
        }
    }

    /// Thickness and slowness of each layer's share of `upper..lower`, from the top down.
    fn legs(&self, phase: Phase, upper: f64, lower: f64) -> Vec<(f64, f64)> {
        let layers = self.layers.iter().enumerate();
        layers
            .filter_map(|(i, layer)| {
                let top = if i == 0 {
                    upper
                } else {
                    layer.top_km.max(upper)
                };
                let bottom = self
                    .layers
                    .get(i + 1)
                    .map_or(lower, |l| l.top_km.min(lower));
                (bottom > top).then(|| (bottom - top, 1.0 / velocity(layer, phase)))
            })
            .collect()
    }

    fn direct_wave(&self, phase: Phase, [source, sensor]: [f64; 2], range: f64) -> Path {
        let legs = self.legs(phase, source.min(sensor), source.max(sensor));
        let upward = sensor < source;
        let Some(&(_, at_source)) = (if upward { legs.last() } else { legs.first() }) else {
            let horizontal = 1.0 / self.velocity_km_s(phase, source);
            return Path {
                time_s: range * horizontal,
                horizontal,
                vertical: 0.0,
            };
        };
        // The range grows without bound as the ray parameter nears the least slowness.
        let mut bracket = [0.0, legs.iter().map(|leg| leg.1).fold(f64::MAX, f64::min)];
        for _ in 0..40 {
            let p = (bracket[0] + bracket[1]) / 2.0;
            bracket[usize::from(reach_km(&legs, p) > range)] = p;
        }
        let p = bracket[0];
        let vertical = vertical_slowness(at_source, p);
        Path {
            time_s: p * range + intercept_s(&legs, p),
            horizontal: p,
            vertical: if upward { -vertical } else { vertical },
        }
    }

    fn head_wave(&self, phase: Phase, ends: [f64; 2], range: f64, along: &Layer) -> Option<Path> {
        if ends.iter().any(|&depth| depth > along.top_km) {
            return None;
        }
        let p = 1.0 / velocity(along, phase);
        let legs = ends
            .map(|depth| self.legs(phase, depth, along.top_km))
            .concat();
        let exists = legs.iter().all(|leg| leg.1 > p) && reach_km(&legs, p) <= range;
        exists.then(|| Path {
            time_s: p * range + intercept_s(&legs, p),
            horizontal: p,
            vertical: vertical_slowness(1.0 / self.velocity_km_s(phase, ends[0]), p),
        })
    }
}

fn velocity(layer: &Layer, phase: Phase) -> f64 {
    match phase {
        Phase::P => layer.vp_km_s,
        Phase::S => layer.vs_km_s,
    }
}

fn vertical_slowness(slowness: f64, p: f64) -> f64 {
    (slowness * slowness - p * p).max(0.0).sqrt()
}

fn reach_km(legs: &[(f64, f64)], p: f64) -> f64 {
    legs.iter()
        .map(|&(h, u)| h * p / vertical_slowness(u, p))
        .sum()
}

fn intercept_s(legs: &[(f64, f64)], p: f64) -> f64 {
    legs.iter().map(|&(h, u)| h * vertical_slowness(u, p)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_near_ray_is_straight_and_climbs_to_the_station() {
        let ray = VelocityModel::default().ray_to(Phase::P, 3.0, Offset::new(3.0, 0.0, -4.0));
        assert!((ray.time_s - 5.0 / 5.8).abs() < 1e-9);
        assert!((ray.apparent_station() - Offset::new(3.0, 0.0, -4.0)).norm() < 1e-6);
    }

    #[test]
    fn the_moho_head_wave_comes_first_at_long_range() {
        let ray = VelocityModel::default().ray_to(Phase::P, 10.0, Offset::new(0.0, 300.0, -10.0));
        let eta = |v: f64| (v.powi(-2) - 8.04_f64.powi(-2)).sqrt();
        let expected = 300.0 / 8.04 + 30.0 * eta(5.8) + 30.0 * eta(6.5);
        assert!((ray.time_s - expected).abs() < 1e-9);
        assert!(ray.slowness.z > 0.0);
    }

    #[test]
    fn the_delay_of_a_moved_source_matches_a_new_ray() {
        let model = VelocityModel::default();
        let sensor = Offset::new(20.0, 5.0, -25.0);
        let moved = Offset::new(-1.0, 2.0, 0.5);
        let ray = model.ray_to(Phase::S, 25.0, sensor);
        let change = model.ray_to(Phase::S, 25.5, sensor - moved).time_s - ray.time_s;
        assert!((ray.delay_s(moved) - change).abs() < 0.003);
    }
}
