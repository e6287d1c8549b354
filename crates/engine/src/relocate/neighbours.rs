//! Which pairs of events are worth comparing.

use aftermatch_core::{EARTH_RADIUS_KM, Position};
use disjoint::DisjointSet;
use rayon::prelude::*;
use rstar::RTree;
use rstar::primitives::GeomWithData;

/// Each tier holds the largest events of the one below: one in this many.
const THINNING: usize = 4;
/// An event has one partner in each higher tier for this many in the first.
const NEAR_PER_FAR: usize = 7;

/// Pairs each event with its `count` nearest within `reach_km`, and with the nearest of ever fewer
/// and larger events. Those few long links hold together clusters of more than `count`, such as
/// the detections of one template, and keep errors from adding up across a long fault.
///
/// Events are given with their numbers, the largest first. Each pair comes once, in that order.
pub fn pairs(events: &[(usize, Position)], count: usize, reach_km: f64) -> Vec<[usize; 2]> {
    let points: Vec<_> = (events.iter().enumerate())
        .map(|(rank, (_, position))| GeomWithData::new(point(position, rank), rank))
        .collect();
    let mut ranks = Vec::new();
    let (mut tier, mut partners) = (points.len(), count);
    while tier > 0 {
        let tree = RTree::bulk_load(points[..tier].to_vec());
        ranks.par_extend(points.par_iter().flat_map_iter(|event| {
            tree.nearest_neighbor_iter_with_distance_2(*event.geom())
                .take_while(|&(_, squared)| squared <= reach_km * reach_km)
                .filter(|(other, _)| other.data != event.data)
                .take(partners)
                .map(|(other, _)| [event.data.min(other.data), event.data.max(other.data)])
        }));
        (tier, partners) = (tier / THINNING, count.div_ceil(NEAR_PER_FAR));
    }
    ranks.par_sort_unstable();
    ranks.dedup();
    (ranks.iter().map(|pair| pair.map(|rank| events[rank].0))).collect()
}

/// Kilometres from the Earth's centre. Many detections share one node of a grid, and the search
/// would visit all of them for each, so each is moved by up to a centimetre, seeded by its `rank`.
fn point(position: &Position, rank: usize) -> [f64; 3] {
    let (north, level) = position.latitude.to_radians().sin_cos();
    let (sin, cos) = position.longitude.to_radians().sin_cos();
    let mut rng = fastrand::Rng::with_seed(rank as u64);
    [level * cos, level * sin, north]
        .map(|share| share * (EARTH_RADIUS_KM - position.depth_km) + 1e-5 * rng.f64())
}

/// For each of `count` events, the lowest-numbered event of the connected group that `links` put it
/// in.
pub fn groups(count: usize, links: impl IntoIterator<Item = [usize; 2]>) -> Vec<usize> {
    let mut sets = DisjointSet::with_len(count);
    for [a, b] in links {
        sets.join(a, b);
    }
    let mut first_by_root: Vec<Option<usize>> = vec![None; count];
    (0..count)
        .map(|event| *first_by_root[sets.root_of(event)].get_or_insert(event))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::Scenario;
    use aftermatch_core::Offset;

    #[test]
    fn crowds_on_single_points_are_joined_by_few_pairs_unless_out_of_reach() {
        let east_km = |number| [0.0, 1.0, 2.0, 50.0][number % 4];
        let events: Vec<_> = (0..800)
            .map(|n| (n, Scenario::CENTRE.moved(Offset::new(east_km(n), 0.0, 0.0))))
            .collect();
        let pairs = pairs(&events, 6, 10.0);
        assert!(pairs.len() < 800 * 12, "{}", pairs.len());
        let expected = (0..800).map(|number| if number % 4 == 3 { 3 } else { 0 });
        assert_eq!(groups(800, pairs), expected.collect::<Vec<_>>());
    }
}
