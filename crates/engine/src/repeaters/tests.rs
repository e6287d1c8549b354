use super::rupture::Rule;
use super::*;
use crate::relocate::tests::{Survey, quakes};
use crate::simulate::Scenario;

/// Judges every pair, after relocation.
fn judged(survey: &Survey, settings: &RepeaterSettings) -> Vec<Judgement> {
    let relocator = &survey.relocator();
    let judge = RepeaterClassifier {
        settings,
        relocator,
    };
    let phases = survey.excerpts();
    let trains: Vec<_> = survey.recordings.iter().map(|r| judge.excerpt(r)).collect();
    let outcomes = relocator.relocate(&phases);
    let suspect = |i: usize| RepeaterInput {
        phases: &phases[i],
        train: &trains[i],
        position: (outcomes[i].as_ref()).map_or(phases[i].position, |placed| placed.position),
    };
    let inputs: Vec<_> = (0..phases.len()).map(suspect).collect();
    let pairs = (0..phases.len()).flat_map(|j| (0..j).map(move |i| [i, j]));
    judge.judge(&inputs, &pairs.collect::<Vec<_>>())
}

/// Magnitude 2s, which break 57 m, in rock that scatters little.
fn look_alikes(offsets: &[[f64; 3]]) -> Survey {
    Survey::of(&Scenario {
        quakes: quakes(offsets, 2.0),
        coda_strength: 0.2,
        ..Scenario::local(1)
    })
}

fn ground(survey: &Survey, settings: RepeaterSettings) -> VerdictReason {
    judged(survey, &settings)[0].ground
}

#[test]
fn look_alikes_300_metres_apart_are_no_repeaters_and_events_in_one_place_are() {
    let mut survey = look_alikes(&[[0.0; 3], [0.3, 0.0, 0.0], [0.0; 3], [0.0, 0.0, 0.3]]);
    survey.mislocate([1.0; 3].into());
    for (_, delays) in survey.relocator().differential_times(&survey.excerpts()) {
        assert!(median(delays.iter().map(|delay| delay.cc).collect()) > Some(0.95));
    }
    let judgements = judged(&survey, &RepeaterSettings::default());
    for pair in &judgements {
        let together = pair.events == [0, 2];
        let expected = [VerdictReason::Apart, VerdictReason::SamePatch][usize::from(together)];
        assert_eq!(pair.ground, expected, "{pair:?}");
    }
    assert!((judgements[0].evidence.separation_km.unwrap() - 0.3).abs() < 0.02);
    assert_eq!(families(4, &judgements), [0, 1, 0, 3]);
}

#[test]
fn each_rule_draws_its_own_line() {
    let surveys = [0.037, 0.085, 0.3].map(|km| look_alikes(&[[0.0; 3], [km, 0.0, 0.0]]));
    let repeats = |rule| {
        let settings = RepeaterSettings {
            rule,
            ..RepeaterSettings::default()
        };
        let yes = |survey: &&Survey| ground(survey, settings.clone()).verdict() == Verdict::Yes;
        surveys.iter().take_while(yes).count()
    };
    use Rule::*;
    let config = [HalfRadius, WithinRadius, Touching, Similarity];
    assert_eq!(config.map(repeats), [0, 1, 2, 3]);
}

#[test]
fn a_pair_that_cannot_be_judged_is_undetermined_with_the_reason() {
    let spoiled = |spoil: &dyn Fn(&mut Recording)| {
        let mut survey = look_alikes(&[[0.0; 3]; 2]);
        survey.recordings.iter_mut().for_each(spoil);
        ground(&survey, RepeaterSettings::default())
    };
    let grounds = [
        spoiled(&|r| r.segments.clear()),
        spoiled(&|r| r.segments.truncate(9)),
        spoiled(&|r| r.event.magnitude = None),
        // A rupture of 2 m is smaller than the times can resolve.
        spoiled(&|r| r.event.magnitude = Some(-1.0)),
    ];
    use VerdictReason::*;
    assert_eq!(
        grounds,
        [NoCommonChannel, TooFewStations, NoMagnitude, Unresolved]
    );
    assert_eq!(
        grounds.map(VerdictReason::verdict),
        [Verdict::Undetermined; 4]
    );
}

#[test]
fn events_in_one_place_are_no_repeaters_if_unequal_or_too_close_in_time() {
    let mut survey = look_alikes(&[[0.0; 3]; 2]);
    let patient = RepeaterSettings {
        min_interval_days: 30.0,
        ..RepeaterSettings::default()
    };
    assert_eq!(ground(&survey, patient), VerdictReason::TooSoon);
    survey.recordings[1].event.magnitude = Some(2.6);
    let usual = RepeaterSettings::default();
    assert_eq!(ground(&survey, usual), VerdictReason::MagnitudesDiffer);
}

#[test]
fn a_shared_strong_arrival_does_not_hide_an_unlike_coda() {
    let mut survey = look_alikes(&[[0.0; 3]; 2]);
    for segment in &mut survey.recordings[1].segments {
        let peak = (segment.samples.iter()).fold(0.0, |peak: f64, x| peak.max(x.abs()));
        let strong = |x: &f64| x.abs() > peak / 2.0;
        let until = segment.samples.iter().rposition(strong).unwrap();
        segment.samples[until + 25..]
            .iter_mut()
            .for_each(|x| *x = -*x);
    }
    let pairs = survey.relocator().differential_times(&survey.excerpts());
    let ordinary = median(pairs[0].1.iter().map(|delay| delay.cc).collect());
    let pair = judged(&survey, &RepeaterSettings::default()).remove(0);
    assert!(ordinary > Some(0.8), "{ordinary:?}");
    assert_eq!(pair.ground, VerdictReason::Dissimilar, "{pair:?}");
}

#[test]
#[ignore = "needs the reference data"]
fn the_californian_events_are_the_two_published_pairs() {
    let judgements = judged(&Survey::ncsn(), &RepeaterSettings::default());
    assert_eq!(families(4, &judgements), [0, 0, 2, 2]);
}
