//! Seeded earthquake sequences: when, where and how large.

use std::f64::consts::TAU;
use std::ops::Range;

use aftermatch_core::{Offset, Position, Time};
use fastrand::Rng;

use super::digitiser::named_seed;
use super::{Quake, Scenario};

/// An ellipse on a fault plane, over which earthquakes spread evenly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Patch {
    /// Clockwise from north. The plane dips to the right of this direction.
    pub strike_deg: f64,
    pub dip_deg: f64,
    /// Whole extent along the strike.
    pub length_km: f64,
    /// Whole extent down the dip.
    pub width_km: f64,
}

impl Default for Patch {
    fn default() -> Self {
        Self {
            strike_deg: 30.0,
            dip_deg: 60.0,
            length_km: 4.0,
            width_km: 2.0,
        }
    }
}

impl Patch {
    /// A level circle.
    pub fn disc(radius_km: f64) -> Self {
        Self {
            strike_deg: 0.0,
            dip_deg: 0.0,
            length_km: 2.0 * radius_km,
            width_km: 2.0 * radius_km,
        }
    }

    /// A random point, from the patch's middle.
    pub(super) fn draw(&self, rng: &mut Rng) -> Offset {
        let (east, north) = self.strike_deg.to_radians().sin_cos();
        let (down, level) = self.dip_deg.to_radians().sin_cos();
        let along_strike = Offset::new(east, north, 0.0) * self.length_km;
        let down_dip = Offset::new(level * north, -level * east, down) * self.width_km;
        let (sin, cos) = (TAU * rng.f64()).sin_cos();
        (along_strike * cos + down_dip * sin) * rng.f64().sqrt() / 2.0
    }
}

/// Earthquakes whose rate falls as `(t + c)^-p` (the Omori-Utsu law), on a patch around their
/// mainshock. None is larger than it.
#[derive(Clone, Debug, PartialEq)]
pub struct Aftershocks {
    pub mainshock: Quake,
    /// How many fall within `duration_s` of the mainshock.
    pub count: usize,
    pub duration_s: f64,
    pub omori_c_s: f64,
    pub omori_p: f64,
    pub b_value: f64,
    pub least_magnitude: f64,
    pub patch: Patch,
}

impl Aftershocks {
    /// Two hundred in an hour, from magnitude 0 up.
    pub fn of(mainshock: Quake) -> Self {
        Self {
            mainshock,
            count: 200,
            duration_s: 3600.0,
            omori_c_s: 300.0,
            omori_p: 1.1,
            b_value: 1.0,
            least_magnitude: 0.0,
            patch: Patch::default(),
        }
    }

    /// In time order, without the mainshock.
    pub fn quakes(&self, seed: u64) -> Vec<Quake> {
        let mut rng = Rng::with_seed(named_seed(seed, "aftershocks"));
        let magnitudes = self.least_magnitude..self.mainshock.magnitude;
        let draw = |_| Quake {
            time: self.mainshock.time.plus_seconds(self.delay_s(rng.f64())),
            position: self.mainshock.position.moved(self.patch.draw(&mut rng)),
            magnitude: gutenberg_richter(&mut rng, self.b_value, &magnitudes),
        };
        let mut quakes: Vec<Quake> = (0..self.count).map(draw).collect();
        quakes.sort_by_key(|quake| quake.time);
        quakes
    }

    /// When `share` of the sequence has happened. In `ln(1 + t/c)`, the law is an exponential.
    fn delay_s(&self, share: f64) -> f64 {
        let end = (self.duration_s / self.omori_c_s).ln_1p();
        self.omori_c_s * exponential_quantile(share, self.omori_p - 1.0, end).exp_m1()
    }
}

/// Earthquakes at a steady rate, each independent of the last (a Poisson process).
#[derive(Clone, Debug, PartialEq)]
pub struct Swarm {
    pub start: Time,
    pub duration_s: f64,
    pub events_per_hour: f64,
    pub b_value: f64,
    pub magnitudes: Range<f64>,
    pub centre: Position,
    pub patch: Patch,
}

impl Default for Swarm {
    fn default() -> Self {
        Self {
            start: Scenario::START,
            duration_s: 3600.0,
            events_per_hour: 60.0,
            b_value: 1.0,
            magnitudes: 0.0..3.0,
            centre: Scenario::CENTRE,
            patch: Patch::default(),
        }
    }
}

impl Swarm {
    /// In time order. A longer swarm begins with the earthquakes of a shorter one.
    pub fn quakes(&self, seed: u64) -> Vec<Quake> {
        let mut rng = Rng::with_seed(named_seed(seed, "swarm"));
        let mut seconds = 0.0;
        std::iter::from_fn(|| {
            seconds -= (1.0 - rng.f64()).ln() * 3600.0 / self.events_per_hour;
            (0.0..self.duration_s).contains(&seconds).then(|| Quake {
                time: self.start.plus_seconds(seconds),
                position: self.centre.moved(self.patch.draw(&mut rng)),
                magnitude: gutenberg_richter(&mut rng, self.b_value, &self.magnitudes),
            })
        })
        .collect()
    }
}

/// A magnitude `M` with a likelihood in proportion to `10^(-b M)`.
fn gutenberg_richter(rng: &mut Rng, b_value: f64, within: &Range<f64>) -> f64 {
    let decay = b_value * std::f64::consts::LN_10;
    within.start + exponential_quantile(rng.f64(), decay, within.end - within.start)
}

/// The point below which lies `share` of the density `exp(-decay x)` on `0..end`.
fn exponential_quantile(share: f64, decay: f64, end: f64) -> f64 {
    if decay == 0.0 {
        return share * end;
    }
    -(share * (-decay * end).exp_m1()).ln_1p() / decay
}

#[cfg(test)]
mod tests {
    use super::*;

    fn many_aftershocks() -> Aftershocks {
        Aftershocks {
            count: 20_000,
            ..Aftershocks::of(Quake::at(100.0, Offset::zeros(), 6.0))
        }
    }

    #[test]
    fn aftershock_magnitudes_have_the_b_value_asked_for() {
        for b_value in [0.8, 1.3] {
            let sequence = Aftershocks {
                b_value,
                least_magnitude: 0.5,
                ..many_aftershocks()
            };
            let quakes = sequence.quakes(1);
            assert!(quakes.iter().all(|q| (0.5..6.0).contains(&q.magnitude)));
            // Aki's maximum-likelihood estimate.
            let excess = quakes.iter().map(|q| q.magnitude - 0.5).sum::<f64>() / 20_000.0;
            let estimate = std::f64::consts::LOG10_E / excess;
            assert!((estimate - b_value).abs() < 0.03, "{estimate}");
        }
    }

    #[test]
    fn aftershocks_die_away_by_omoris_law() {
        for omori_p in [0.8, 1.0, 1.3] {
            let sequence = Aftershocks {
                omori_p,
                omori_c_s: 10.0,
                ..many_aftershocks()
            };
            let after = |quake: &Quake| quake.time.seconds_since(sequence.mainshock.time);
            let delays: Vec<f64> = sequence.quakes(2).iter().map(after).collect();
            assert!(delays.is_sorted() && delays[0] >= 0.0 && delays[19_999] <= 3600.0);
            let rate = |from: f64| {
                let within = |t: &&f64| (from..2.0 * from).contains(&(**t + 10.0));
                delays.iter().filter(within).count() as f64 / from
            };
            let estimate = (rate(10.0) / rate(1000.0)).log10() / 2.0;
            assert!((estimate - omori_p).abs() < 0.03, "{estimate}");
        }
    }

    #[test]
    fn aftershocks_fill_a_patch_that_dips_to_the_right_of_its_strike() {
        let sequence = Aftershocks {
            count: 2000,
            patch: Patch {
                strike_deg: 90.0,
                dip_deg: 30.0,
                length_km: 6.0,
                width_km: 4.0,
            },
            ..many_aftershocks()
        };
        let mut reach = Offset::zeros();
        for quake in sequence.quakes(3) {
            let offset = Scenario::CENTRE.offset_to(&quake.position);
            assert!((offset.z + offset.y * 30_f64.to_radians().tan()).abs() < 1e-6);
            reach = reach.sup(&offset.abs());
        }
        assert!((2.9..=3.0).contains(&reach.x) && (0.95..=1.0).contains(&reach.z));
    }

    #[test]
    fn a_swarm_has_its_rate_and_exponential_waits() {
        let swarm = |events_per_hour| Swarm {
            events_per_hour,
            ..Swarm::default()
        };
        let quakes = swarm(10_000.0).quakes(4);
        assert!(quakes.len().abs_diff(10_000) < 300, "{}", quakes.len());
        let long_wait = |pair: &&[Quake]| pair[1].time.seconds_since(pair[0].time) > 0.36;
        let share = quakes.windows(2).filter(long_wait).count() as f64 / quakes.len() as f64;
        assert!((share - (-1_f64).exp()).abs() < 0.02, "{share}");
        assert_eq!(quakes, swarm(10_000.0).quakes(4));
        assert_ne!(quakes, swarm(10_000.0).quakes(5));
        assert_eq!(swarm(0.0).quakes(4), []);
    }
}
