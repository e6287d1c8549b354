use aftermatch_core::Offset;
use aftermatch_core::testing::seeded;
use proptest::prelude::*;

use super::{SLOT, Searcher};
use crate::detect::geometry::{Geometry, GridSettings, Node};
use crate::signal::{Preprocessor, ProcessingSettings, on_every_instruction_set, vectorized};
use crate::simulate::{Quake, Scenario};

/// Traces run from this many samples before the slots to as many after.
const MARGIN: i64 = 400;
const SLOTS: usize = 2;

fn geometry(scenario: &Scenario, [radius_km, depth_radius_km, step_km]: [f64; 3]) -> Geometry {
    let processing = ProcessingSettings::default();
    let recording = scenario.recording(&Quake::at(0.0, Offset::zeros(), 3.0), "t");
    let bank = scenario.bank([recording], &Default::default(), &processing);
    let grid = GridSettings {
        radius_km: Some(radius_km),
        step_km: Some(step_km),
        depth_radius_km: Some(depth_radius_km),
        depth_step_km: None,
    };
    Geometry::new(&bank.templates[0], &grid, &Preprocessor::new(&processing))
}

/// Holds the search to the highest stack of all nodes, each delayed by the plain formula.
fn check(geometry: &Geometry, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut wavy = || {
        let mut state = [0.0; 2];
        let mut next = || {
            state = [
                1.4 * state[0] - 0.8 * state[1] + 100.0 * (rng.f64() - 0.5),
                state[0],
            ];
            state[0] as i16
        };
        (0..2 * MARGIN as usize + SLOTS * SLOT)
            .map(|_| next())
            .collect::<Vec<i16>>()
    };
    let traces: Vec<_> = geometry.reach.iter().map(|_| wavy()).collect();
    let stacks = |node: Node| {
        let mut sums = [0i16; SLOTS * SLOT];
        for (station, trace) in traces.iter().enumerate() {
            let delay = geometry.delay(station, geometry.offset(node)).round() as i64;
            let delayed = &trace[(MARGIN + delay) as usize..];
            sums.iter_mut()
                .zip(delayed)
                .for_each(|(sum, value)| *sum += value);
        }
        sums
    };
    let along = |axis: usize| geometry.whole.low[axis]..=geometry.whole.high[axis];
    let mut highest = [i16::MIN; SLOTS];
    for node in along(0).flat_map(|x| along(1).flat_map(move |y| along(2).map(move |z| [x, y, z])))
    {
        for (highest, slot) in highest.iter_mut().zip(stacks(node).chunks(SLOT)) {
            *highest = slot.iter().copied().fold(*highest, i16::max);
        }
    }
    on_every_instruction_set(|| {
        vectorized(
            #[inline(always)]
            || {
                let mut searcher = Searcher::default();
                searcher.begin(geometry);
                searcher.load(0, SLOTS * SLOT, |station, from, out| {
                    out.copy_from_slice(&traces[station][(MARGIN + from) as usize..][..out.len()]);
                });
                for (from, highest) in (0..).step_by(SLOT).zip(highest) {
                    for floor in [i16::MIN, highest - 1] {
                        let peak = searcher.best(geometry, from, floor).unwrap();
                        assert_eq!(
                            [peak.sum, stacks(peak.node)[peak.index as usize]],
                            [highest; 2]
                        );
                    }
                    assert_eq!(searcher.best(geometry, from, highest), None);
                }
            },
        );
    });
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn skipping_cells_finds_what_an_exhaustive_search_finds(
        seed: u64, stations in 3usize..8, nearest_km in 0.5..40.0, steps in 0u8..9, step_km in 0.02..0.8,
    ) {
        let scenario = Scenario::ring(seed, stations, nearest_km..2.0 * nearest_km, 50.0);
        let radius_km = f64::from(steps) * step_km;
        check(&geometry(&scenario, [radius_km, radius_km / 2.0, step_km]), seed);
    }
}

#[test]
fn it_does_so_on_a_grid_of_69_000_nodes() {
    let geometry = geometry(&Scenario::local(1), [2.0, 2.0, 0.1]);
    assert_eq!(
        (geometry.whole.low, geometry.whole.high),
        ([-20; 3], [20; 3])
    );
    check(&geometry, 1);
}
