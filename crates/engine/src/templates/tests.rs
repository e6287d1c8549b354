use std::convert::Infallible;

use aftermatch_core::{ChannelId, Inventory, Offset, Phase, Recording, Segment, Time};

use super::*;
use crate::signal::{Preprocessor, ProcessingSettings};
use crate::simulate::{Quake, Scenario};

fn recorded() -> (Scenario, Recording) {
    let scenario = Scenario::ring(1, 5, 15.0..30.0, 100.0);
    let recording = scenario.recording(&Quake::at(0.0, Offset::zeros(), 2.0), "a");
    (scenario, recording)
}

fn default_preprocessor() -> Preprocessor {
    Preprocessor::new(&ProcessingSettings::default())
}

fn prepare(inventory: Inventory, recording: &Recording) -> (Option<Template>, Vec<String>) {
    let (settings, preprocessor, mut skipped) = (
        TemplateSettings::default(),
        default_preprocessor(),
        Vec::new(),
    );
    let network = aftermatch_core::Network {
        inventory,
        ..Default::default()
    };
    let prepared =
        Preparer::new(&settings, &preprocessor, &network).prepare(recording, &mut skipped);
    (
        prepared.map(|it| it.template),
        skipped.iter().map(Skip::to_string).collect(),
    )
}

#[test]
fn each_window_left_out_is_named_with_its_reason() {
    let (scenario, mut recording) = recorded();
    let quiet = scenario.waveforms(recording.segments[0].start, recording.segments[0].end());
    recording.segments[0] = quiet[0].clone();
    recording.segments[3].samples.fill(5.0);
    recording.segments[6].rate_hz = 1.0;
    let twin = ChannelId::new("XX", "S005", "10", "HNZ");
    recording.segments.push(Segment {
        channel: twin,
        ..recording.segments[14].clone()
    });
    let picked = prepare(scenario.inventory(), &recording).0.unwrap();
    assert_eq!(picked.windows().count(), 26);
    recording.event.picks.clear();
    let (template, skipped) = prepare(scenario.inventory(), &recording);
    assert_eq!(template.unwrap().windows().count(), 24);
    for (channel, reason) in [
        ("XX.S001..HHE", "under templates.min_snr"),
        ("XX.S002..HHE", "flat"),
        ("XX.S003..HHE", "1 Hz"),
        ("XX.S005.10.HNZ", "another sensor"),
    ] {
        assert!(
            skipped
                .iter()
                .any(|line| line.contains(channel) && line.contains(reason)),
            "{skipped:?}"
        );
    }
}

#[test]
fn stations_whose_epochs_had_ended_leave_too_few() {
    let (scenario, recording) = recorded();
    let inventory = scenario.inventory();
    let mut sites: Vec<_> = inventory
        .stations()
        .flat_map(|id| inventory.sites(id))
        .cloned()
        .collect();
    for site in sites
        .iter_mut()
        .filter(|site| site.station.code.as_str() > "S002")
    {
        site.epoch.end = Scenario::START.plus_seconds(-1.0);
    }
    let (template, skipped) = prepare(sites.into_iter().collect(), &recording);
    assert!(template.is_none() && skipped[0].contains("no epoch"));
    assert_eq!(
        skipped.last().unwrap(),
        "event a: 2 usable stations, and templates.min_stations needs 3"
    );
}

#[test]
fn a_pick_moves_its_window_and_stretches_the_other_phase_unless_it_is_absurd() {
    let (scenario, mut recording) = recorded();
    let starts = |recording: &Recording| {
        let template = prepare(scenario.inventory(), recording).0.unwrap();
        [template.stations[0].start, template.stations[1].start]
    };
    let true_starts = starts(&recording);
    let first = &scenario.stations[0].id;
    recording
        .event
        .picks
        .retain(|pick| pick.phase == Phase::P && pick.station == *first);
    assert_eq!(starts(&recording), true_starts);
    recording.event.picks[0].time = recording.event.picks[0].time.plus_seconds(0.4);
    let [p, s] = starts(&recording);
    assert!(
        p == true_starts[0] + 20 && (33..=36).contains(&(s - true_starts[1])),
        "{p} {s}"
    );
    recording.event.picks[0].time = recording.event.picks[0].time.plus_seconds(86_400.0);
    assert_eq!(starts(&recording), true_starts);
}

#[test]
fn a_cut_of_the_nearest_stations_makes_the_same_windows_as_the_whole_recording() {
    let (scenario, recording) = recorded();
    let (settings, network) = (
        TemplateSettings {
            max_stations: 3,
            ..Default::default()
        },
        scenario.network(),
    );
    let read = |channel: &ChannelId, span: std::ops::Range<Time>| {
        let stored = recording
            .segments
            .iter()
            .filter(|segment| segment.channel == *channel);
        Ok::<_, Infallible>(
            stored
                .filter_map(|segment| segment.slice(span.start, span.end))
                .collect(),
        )
    };
    let Ok(cut) = Cutter::new(
        &settings,
        &default_preprocessor(),
        &network,
        &scenario.channels(),
    )
    .cut(&recording.event, read, &mut Vec::new());
    let [part, whole] = [&cut, &recording].map(|it| prepare(scenario.inventory(), it).0.unwrap());
    let mut nearest = whole.stations.clone();
    nearest.sort_by(|a, b| a.ray.length_km.total_cmp(&b.ray.length_km));
    assert_eq!(part.stations.len(), 6);
    for station in &part.stations {
        let same = nearest[..6]
            .iter()
            .find(|other| other.ray == station.ray)
            .unwrap();
        let [a, b] = [station, same].map(|it| it.windows[0].waves[0].counts());
        assert!(a.iter().zip(&b).all(|(a, b)| (a - b).abs() < 1.0));
    }
}
