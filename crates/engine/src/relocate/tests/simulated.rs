use aftermatch_core::{Offset, Position, Recording, RelocationMethod, Unbonded};

use super::{Survey, quakes};
use crate::relocate::{Outcome, Placed};
use crate::simulate::{Aftershocks, Quake, Scenario};

/// Each event's distance from its true place, once the centroids are made to agree.
fn errors(placed: &[Placed], truth: &[Quake]) -> Vec<Offset> {
    let both = placed.iter().zip(truth);
    let errors: Vec<_> = (both.map(|(p, quake)| quake.position.offset_to(&p.position))).collect();
    let mean = errors.iter().sum::<Offset>() / errors.len() as f64;
    errors.iter().map(|error| error - mean).collect()
}

fn all_placed(outcomes: Vec<Outcome>) -> Vec<Placed> {
    outcomes.into_iter().map(Result::unwrap).collect()
}

fn cluster(offsets: &[[f64; 3]]) -> Scenario {
    Scenario {
        quakes: quakes(offsets, 1.5),
        ..Scenario::local(1)
    }
}

#[test]
fn a_delay_is_timed_to_a_fiftieth_of_a_sample() {
    let mut scenario = cluster(&[[0.0; 3]; 2]);
    scenario.quakes[1].time = scenario.quakes[1].time.plus_seconds(0.0073);
    scenario.noise_counts = 2.0;
    let mut survey = Survey::of(&scenario);
    survey.recordings[1].event.time = Scenario::START.plus_seconds(60.0);
    let pairs = survey.relocator().differential_times(&survey.excerpts());
    assert_eq!(pairs[0].1.len(), 20);
    for delay in &pairs[0].1 {
        let error_s = (delay.seconds - 0.0073).abs();
        assert!(error_s < 0.0004 && delay.cc > 0.99, "{delay:?}");
    }
}

#[test]
fn two_hundred_events_with_two_kilometre_errors_return_to_their_plane() {
    let scenario = Scenario {
        quakes: Aftershocks::of(Quake::at(0.0, Offset::zeros(), 3.0)).quakes(1),
        ..Scenario::local(1)
    };
    let mut survey = Survey::of(&scenario);
    survey.mislocate(Offset::repeat(2.0));
    let placed = all_placed(survey.relocate());
    let errors = errors(&placed, &scenario.quakes);
    let rms_km = (errors.iter().map(Offset::norm_squared).sum::<f64>() / 200.0).sqrt();

    let (mut in_ellipse, mut in_depth) = (0, 0);
    for (error, Placed { uncertainty, .. }) in errors.iter().zip(&placed) {
        let (east, north) = uncertainty.azimuth_deg.to_radians().sin_cos();
        let along = (error.x * east + error.y * north) / uncertainty.semi_major_km;
        let across = (error.x * north - error.y * east) / uncertainty.semi_minor_km;
        in_ellipse += usize::from(along.hypot(across) <= 1.0);
        in_depth += usize::from(error.z.abs() <= uncertainty.depth_km.unwrap());
    }
    println!("RMS {rms_km:.4} km; of 200, {in_ellipse} in the ellipse, {in_depth} in depth");
    assert!(rms_km < 0.05);
    assert!((176..=198).contains(&in_ellipse) && (176..=198).contains(&in_depth));
}

#[test]
fn ten_noisy_low_frequency_events_collapse_to_their_true_depths() {
    let offsets: Vec<_> = (0..10)
        .map(|i| [i % 3, i % 4, i % 5].map(|step| 0.25 * f64::from(step)))
        .map(|[east, north, down]| [east, north, 24.0 + down])
        .collect();
    let scenario = Scenario {
        quakes: quakes(&offsets, 0.05),
        dominant_hz: 3.0,
        ..Scenario::ring(1, 10, 20.0..45.0, 50.0)
    };
    let mut survey = Survey::of(&scenario);
    (survey.templates.p_window_s, survey.templates.s_window_s) = ([-1.5, 2.5], [-1.5, 2.5]);
    survey.mislocate(Offset::new(1.0, 1.0, 4.0));
    survey
        .recordings
        .iter_mut()
        .for_each(|r| r.event.picks.clear());

    let mut highest_cc = 0.0_f64;
    for component in ['E', 'N', 'Z'] {
        let (relocator, mut alone) = (survey.relocator(), survey.recordings.clone());
        for Recording { segments, .. } in &mut alone {
            segments.retain(|segment| segment.channel.code.ends_with(component));
        }
        let events: Vec<_> = alone.iter().map(|r| relocator.excerpt(r)).collect();
        for (i, j) in (0..10).flat_map(|i| (0..i).map(move |j| (i, j))) {
            for correlogram in relocator.excerpter.correlate(&events[j], &events[i]) {
                highest_cc = highest_cc.max(correlogram.best().map_or(0.0, |best| best.cc));
            }
        }
    }
    let range_km = |positions: Vec<Position>| {
        let depths = positions.iter().map(|position| position.depth_km);
        depths.clone().fold(f64::MIN, f64::max) - depths.fold(f64::MAX, f64::min)
    };
    let before = range_km(survey.recordings.iter().map(|r| r.event.position).collect());
    let placed = all_placed(survey.relocate());
    let after = range_km(placed.iter().map(|p| p.position).collect());
    println!("CC up to {highest_cc:.2}; depths spanned {before:.1} km, and span {after:.2}");
    assert!(highest_cc < 0.7 && before > 10.0);
    let errors = errors(&placed, &scenario.quakes);
    let rms_km = (errors.iter().map(|e| e.z * e.z).sum::<f64>() / 10.0).sqrt();
    // They truly span 1 km. Ohta & Ide's ten came to 2 km.
    assert!(after < 2.0 && rms_km < 0.2, "{rms_km} km RMS");
}

#[test]
fn s_minus_p_recovers_the_offsets_of_wus_table_2_despite_wrong_clocks() {
    // True place, and where the paper put it. Its template is 10 km under the origin.
    let table = [
        ([-2.3, 4.0, 10.0], [-2.3875, 4.1831, 10.030]),
        ([-2.3, 4.0, 12.0], [-1.9408, 3.7857, 11.809]),
        ([1.2, 2.0, 9.0], [1.2304, 2.0963, 8.9693]),
    ];
    for (truth, published) in table {
        let places = [[0.0, 0.0, 10.0], truth].map(|[x, y, depth]| [x, y, depth - 8.0]);
        let scenario = Scenario {
            quakes: quakes(&places, 2.0),
            coda_strength: 0.25,
            ..Scenario::ring(1, 11, 10.0..60.0, 50.0)
        };
        let mut survey = Survey::of(&scenario);
        survey.settings.method = RelocationMethod::SMinusP;
        let Recording { event, segments } = &mut survey.recordings[1];
        event.position = scenario.quakes[0].position;
        for (i, segment) in segments.iter_mut().enumerate() {
            segment.start = segment.start.plus_seconds(0.07 * (i / 3) as f64 - 0.3);
        }
        let outcome = survey.relocator().relocate_last(&survey.excerpts());
        let found = outcome.unwrap().position;
        let km = scenario.quakes[1].position.offset_to(&found).norm();
        let published_km = (Offset::from(truth) - Offset::from(published)).norm();
        println!("{km:.3} km off, against {published_km:.3}");
        assert!(km <= published_km);
    }
}

#[test]
fn distant_clusters_keep_their_own_centroids_and_a_loner_stays() {
    let (near, far) = ([0.2, 0.0, 0.1], [14.1, 0.2, 0.0]);
    let scenario = cluster(&[[0.0; 3], near, [14.0, 0.0, 0.0], far, [0.0, -15.0, 0.0]]);
    let mut survey = Survey::of(&scenario);
    survey.mislocate(Offset::repeat(0.3));
    let mut outcomes = survey.relocate();
    assert_eq!(outcomes.pop(), Some(Err(Unbonded::NoNeighbour)));
    let placed = all_placed(outcomes);
    for first in [0, 2] {
        let pair = first..first + 2;
        let moved = |i: usize| (survey.recordings[i].event.position).offset_to(&placed[i].position);
        assert!(pair.clone().map(moved).sum::<Offset>().norm() < 1e-6);
        assert!(pair.clone().all(|i| placed[i].group == first));
        assert!(errors(&placed[pair.clone()], &scenario.quakes[pair])[0].norm() < 0.02);
    }
}

#[test]
fn an_event_that_cannot_be_placed_is_told_why() {
    let scenario = cluster(&[[0.0; 3], [0.1, 0.0, 0.0]]);
    let reason = |spoil: &dyn Fn(&mut Recording)| {
        let mut survey = Survey::of(&scenario);
        spoil(&mut survey.recordings[1]);
        survey.relocate().remove(1).unwrap_err()
    };
    assert_eq!(reason(&|r| r.segments.clear()), Unbonded::NoWaveforms);
    let flatten = |r: &mut Recording| r.segments.iter_mut().for_each(|s| s.samples.fill(7.0));
    assert_eq!(reason(&flatten), Unbonded::NoWaveforms);
    let rename = |r: &mut Recording| {
        (r.segments.iter_mut()).for_each(|s| s.channel.code.replace_range(..1, "E"));
    };
    assert_eq!(reason(&rename), Unbonded::NoCommonChannel);
    assert_eq!(
        reason(&|r| r.segments.truncate(6)),
        Unbonded::TooFewStations
    );
    let noise = scenario.recording(&Quake::at(60.0, Offset::zeros(), -9.0), "1");
    assert_eq!(reason(&|r| *r = noise.clone()), Unbonded::NotSignificant);
}

#[test]
fn an_offset_beyond_the_grid_is_flagged_or_refused_but_never_a_side_lobe() {
    let outcome = |east_km| {
        let mut survey = Survey::of(&cluster(&[[0.0; 3], [east_km, 0.0, 0.0]]));
        survey.settings.radius_km = 1.0;
        survey.relocate().remove(1)
    };
    assert!(!outcome(0.8).unwrap().on_edge);
    assert!(outcome(1.03).unwrap().on_edge);
    assert!(outcome(1.9).is_err());
}

#[test]
fn stations_level_with_the_source_leave_its_depth_unresolved() {
    let mut scenario = cluster(&[[0.0, 0.0, -8.0], [0.2, 0.1, -8.0]]);
    scenario.stations = Scenario::ring(1, 8, 60.0..70.0, 50.0).stations;
    (scenario.stations.iter_mut()).for_each(|station| station.position.depth_km = 0.0);
    let placed = all_placed(Survey::of(&scenario).relocate());
    assert_eq!(placed[1].uncertainty.depth_km, None);
    assert!(errors(&placed, &scenario.quakes)[1].xy().norm() < 0.02);
}

#[test]
fn between_fixed_events_that_disagree_a_new_one_sides_with_its_likest() {
    let scenario = cluster(&[[0.6, 0.0, 0.0], [0.05, 0.0, 0.0], [0.0; 3]]);
    let mut survey = Survey::of(&scenario);
    let misplaced = &mut survey.recordings[0].event.position;
    *misplaced = misplaced.moved(Offset::new(0.0, 1.0, 0.0));
    let outcome = survey.relocator().relocate_last(&survey.excerpts());
    let placed = outcome.unwrap();
    assert_eq!(placed.bonds, 1);
    assert!(Scenario::CENTRE.offset_to(&placed.position).norm() < 0.02);
}

#[test]
fn stations_all_in_one_spot_fix_no_epicentre() {
    let mut scenario = cluster(&[[0.0, 0.0, -8.0], [0.1, 0.0, -8.0]]);
    for station in &mut scenario.stations {
        station.position = Scenario::CENTRE.moved(Offset::new(30.0, 0.0, -8.0));
    }
    let outcomes = Survey::of(&scenario).relocate();
    assert_eq!(outcomes, vec![Err(Unbonded::Unresolved); 2]);
}
