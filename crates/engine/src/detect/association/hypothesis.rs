//! The grid search for the node at which most arrivals agree, and then with the least RMS.
//!
//! Each arrival becomes a bump on an otherwise zero trace, one tolerance wide on each side, so that
//! the search of match and locate can be used. With flat bumps, the highest stack counts the most
//! arrivals. A second search, with bumps that fall with the squared residual, finds the least RMS.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::Method;

use super::Arrivals;
use super::arrivals::Arrival;
use crate::detect::config::Threshold;
use crate::detect::false_alarm::chance_on_top;
use crate::detect::geometry::Cell;
use crate::detect::search::{Peak, Searcher};
use crate::detect::{Candidate, DetectorConfig, Evidence, Hit, Master, SLOT};
use crate::signal::gaussian_tail;

/// Proposes the best hypothesis of the slot at `from`, judged by each band's threshold. `searcher`
/// must have begun with the master's grid.
#[inline(always)]
pub fn associate(
    master: &Arc<Master>,
    config: &DetectorConfig,
    arrivals: &Arrivals,
    from: i64,
    thresholds: &[Threshold],
    searcher: &mut Searcher,
) -> Option<Candidate> {
    let (geometry, _) = master.searched(Method::Association);
    let (tolerance, needed) = (
        arrivals.spans.tolerance,
        config.settings.association.min_phases,
    );
    let near = |station: usize, indices: Range<i64>| {
        let reach = indices.start - tolerance..indices.end + tolerance;
        arrivals.found[station]
            .iter()
            .filter(move |arrival| reach.contains(&arrival.index))
    };
    let in_reach = geometry
        .reach
        .iter()
        .enumerate()
        .filter(|&(station, &[least, most])| {
            let indices = from + i64::from(least)..from + SLOT as i64 + i64::from(most);
            near(station, indices).next().is_some()
        });
    let present = in_reach.count() as i64;
    if present < needed as i64 {
        return None;
    }
    let height = i64::from(i16::MAX) / present;
    let members_at = |peak: Peak| -> Vec<_> {
        let delays = geometry.delay_ranges(Cell::of(peak.node)).enumerate();
        let member = |(station, [delay, _]): (usize, [i32; 2])| {
            let expected = peak.index + i64::from(delay);
            let arrivals = near(station, expected..expected + 1);
            let residuals = arrivals.map(|arrival| (*arrival, arrival.index - expected));
            residuals.min_by_key(|(_, residual)| residual.abs())
        };
        delays.map(member).collect()
    };

    searcher.load(from, SLOT, |station, first, out| {
        let arrivals = near(station, first..first + out.len() as i64);
        draw_bumps(arrivals, first, tolerance, |_| height, out);
    });
    let mut peak = searcher.best(geometry, from, (height * (needed as i64 - 1)) as i16)?;
    let mut members = members_at(peak);
    let count = members.iter().flatten().count();

    // At the tolerance a bump has half its height, however many phases there are.
    let falling = |residual: i64| height - residual.pow(2) * height / (2 * tolerance.pow(2));
    searcher.load(from, SLOT, |station, first, out| {
        let arrivals = near(station, first..first + out.len() as i64);
        let has_member = members[station].is_some();
        draw_bumps(
            arrivals.filter(|_| has_member),
            first,
            tolerance,
            falling,
            out,
        );
    });
    let to_beat = members
        .iter()
        .flatten()
        .map(|&(_, residual)| falling(residual));
    if let Some(closer) = searcher.best(geometry, from, to_beat.sum::<i64>() as i16) {
        let closer_members = members_at(closer);
        if closer_members.iter().flatten().count() >= count {
            (peak, members) = (closer, closer_members);
        }
    }
    hypothesis(master, config, peak, &members, tolerance, thresholds)
}

/// Fills `out`, which starts at trace index `first`, with a bump around each arrival.
#[inline(always)]
fn draw_bumps<'a>(
    arrivals: impl Iterator<Item = &'a Arrival>,
    first: i64,
    tolerance: i64,
    height_at: impl Fn(i64) -> i64,
    out: &mut [i16],
) {
    out.fill(0);
    let end = first + out.len() as i64;
    for arrival in arrivals {
        for index in (arrival.index - tolerance).max(first)..end.min(arrival.index + tolerance + 1)
        {
            let value = &mut out[(index - first) as usize];
            *value = (*value).max(height_at(index - arrival.index) as i16);
        }
    }
}

/// `members` holds each virtual station's arrival with its residual.
fn hypothesis(
    master: &Arc<Master>,
    config: &DetectorConfig,
    peak: Peak,
    members: &[Option<(Arrival, i64)>],
    tolerance: i64,
    thresholds: &[Threshold],
) -> Option<Candidate> {
    let (geometry, trials) = master.searched(Method::Association);
    let phases = || members.iter().flatten();
    let count = phases().count();
    let band = (0..thresholds.len())
        .max_by_key(|&band| phases().filter(|(a, _)| a.band == band).count())?;

    // Noise would need `count` of the stations each to peak within the same tolerance, as high as
    // these did together, at any of the places that the tolerance tells apart.
    let (k, width) = (count as f64, (2 * tolerance + 1) as f64);
    let sigmas = phases()
        .map(|(arrival, _)| f64::from(arrival.sigmas))
        .sum::<f64>();
    let z = sigmas / k.sqrt() / config.settings.tail_scale;
    // A peak of either sign is an arrival.
    let on_top = chance_on_top(z / k.sqrt(), thresholds[band].noise_stats.omega);
    let tries = 2.0 * (1.0 + (width - 1.0) * on_top);
    // With many phases the number of choices overflows and the tail underflows, so use logarithms.
    let ln_choices: f64 = (0..count)
        .map(|i| (tries * (members.len() - i) as f64 / (i + 1) as f64).ln())
        .sum();
    let ln_tail = match gaussian_tail(z) {
        0.0 => -z * z / 2.0,
        tail => tail.ln(),
    };
    let per_sample = (ln_tail + ln_choices).min(0.0).exp() * trials.places(width) / width;
    let false_alarms_per_day = config.per_day(per_sample);

    let mean = phases().map(|&(_, residual)| residual as f64).sum::<f64>() / k;
    let squares = phases().map(|&(_, residual)| (residual as f64 - mean).powi(2));
    let hits = members
        .iter()
        .zip(&master.template.stations)
        .map(|(member, station)| {
            member.map(|(arrival, _)| Hit {
                start: arrival.index + station.start,
                band: arrival.band,
            })
        });
    (false_alarms_per_day <= config.settings.false_alarms_per_day).then(|| Candidate {
        master: master.clone(),
        method: Method::Association,
        band,
        peak: peak.index as f64,
        offset: geometry.offset(peak.node),
        hits: hits.collect(),
        evidence: Evidence::Phases {
            count,
            rms: (squares.sum::<f64>() / k).sqrt(),
        },
        threshold: thresholds[band],
        false_alarms_per_day,
    })
}
