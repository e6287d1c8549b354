//! The stack around a match, in time and in space (Zhang & Wen 2015, section 3.2).

use aftermatch_core::{Offset, Uncertainty};
use aftermatch_engine::measure::Correlogram;

use super::three_decimals;
use crate::api::views::evidence::{Surface, Trace};

/// Nodes on each side of the event.
const HALF_NODES: i32 = 30;
/// The surface reads correlations at this fraction of a sample. Whole samples would terrace it.
const SUBDIVISIONS: usize = 4;
/// The surface's least half-width shows the first side lobes.
const WAVELENGTHS: f64 = 2.0;

/// A virtual station that has a pick and live data.
pub struct PickedStation<'a> {
    pub trace: Correlogram<'a>,
    /// The grid position at which its window starts, by its pick.
    pub picked: f64,
    /// The same, by the event's origin and the travel times.
    pub predicted: f64,
}

fn windows(members: &[PickedStation<'_>]) -> f64 {
    members.iter().map(|m| m.trace.windows() as f64).sum()
}

/// The mean CC for `reach` samples on each side of the origin time. A method that `is_picked`
/// aligned the stations by their picks.
pub fn in_time(members: &[PickedStation<'_>], is_picked: bool, reach: i64, rate_hz: f64) -> Trace {
    let mean = |lag: i64| {
        let sums = members.iter().map(|m| {
            let start = if is_picked { m.picked } else { m.predicted };
            m.trace.sum_at(start + lag as f64)
        });
        three_decimals((sums.sum::<f64>() / windows(members)) as f32)
    };
    Trace {
        start_s: -reach as f64 / rate_hz,
        samples: (-reach..=reach).map(mean).collect(),
    }
}

/// The best mean CC at each node around an event that lies at `offset` from its template, for
/// origin times within a period of that which keeps the mean arrival where it is.
pub fn in_space(
    members: &[PickedStation<'_>],
    offset: Offset,
    uncertainty: Option<Uncertainty>,
    [low_hz, high_hz]: [f64; 2],
    rate_hz: f64,
) -> Surface {
    let period_s = 2.0 / (low_hz + high_hz);
    let slownesses = members.iter().map(|m| m.trace.station.ray.slowness.norm());
    let wavelength_km = period_s / slownesses.fold(0.0, f64::max);
    let half_km = (WAVELENGTHS * wavelength_km)
        .max(uncertainty.map_or(0.0, |region| 1.5 * region.semi_major_km))
        .max(1.15 * offset.xy().amax());
    let step_km = half_km / f64::from(HALF_NODES);

    let fine_hz = rate_hz * SUBDIVISIONS as f64;
    let reach = (members[0].trace.sums().len() / 2 * SUBDIVISIONS) as i64;
    let subdivided = |m: &PickedStation<'_>| -> Vec<f32> {
        let lags = (-reach..=reach).map(|lag| lag as f64 / SUBDIVISIONS as f64);
        (lags.map(|lag| m.trace.sum_at(m.predicted + lag) as f32)).collect()
    };
    let traces: Vec<_> = members.iter().map(subdivided).collect();
    let (slack, windows) = (((period_s * fine_hz) as i64).min(reach), windows(members));
    let height = |by: Offset| {
        let delays = members.iter().map(|m| {
            let ray = &m.trace.station.ray;
            (ray.delay_s(offset + by) - ray.delay_s(offset)) * fine_hz
        });
        let delays: Vec<_> = delays.collect();
        let common = delays.iter().sum::<f64>() / delays.len() as f64;
        let mut stack = vec![0.0; 2 * slack as usize + 1];
        for (trace, delay) in traces.iter().zip(delays) {
            // Beyond the stored samples a station adds nothing, as noise would on average.
            let first = usize::try_from(reach - slack + (delay - common).round() as i64);
            let lags = first.ok().and_then(|first| trace.get(first..));
            for (sum, cc) in stack.iter_mut().zip(lags.unwrap_or_default()) {
                *sum += cc;
            }
        }
        three_decimals(stack.into_iter().fold(f32::MIN, f32::max) / windows as f32)
    };
    let plane = |across: Offset| {
        let km = || (-HALF_NODES..=HALF_NODES).map(|node| f64::from(node) * step_km);
        let row = |row_km| km().map(move |east_km| across * row_km + Offset::x() * east_km);
        km().map(|km| row(km).map(height).collect()).collect()
    };
    Surface {
        step_km,
        map: plane(Offset::y()),
        section: plane(Offset::z()),
        template_km: (-offset).into(),
    }
}
