use aftermatch_core::{KnownEvent, Segment};
use aftermatch_engine::simulate::FieldConditions;
use aftermatch_formats::text::{read_catalog, read_picks, read_stations, read_velocity_model};
use aftermatch_formats::waveform::miniseed::Payload;

use super::*;

/// Long enough for two chunks.
const SMALL: DataSet = DataSet {
    mainshock: None,
    fault_length_km: None,
    conditions: FieldConditions {
        quality_factor: None,
        coda_decay_s: None,
        has_field_noise: false,
    },
    seed: 3,
    stations: 2,
    templates: 3,
    duration_s: 700.0,
    events_per_hour: 100.0,
    sample_rate_hz: 100.0,
    radius_km: DataSet::MAX_RADIUS_KM,
};

fn written() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    write(&SMALL, folder.path()).unwrap();
    folder
}

fn read_waveforms(folder: &Path) -> Vec<Segment> {
    let mut segments = Vec::new();
    for file in fs::read_dir(folder).unwrap() {
        for record in fs::read(file.unwrap().path()).unwrap().chunks(512) {
            match miniseed::decode(record).unwrap() {
                Payload::Samples(segment) => segments.push(segment),
                _ => panic!("a record holds no waveform"),
            }
        }
    }
    Segment::join(segments, 1e-6)
}

fn assert_lists(events: &[KnownEvent], quakes: &[Quake]) {
    assert!(events.len() == quakes.len() && !events.is_empty());
    for (event, quake) in events.iter().zip(quakes) {
        assert_eq!(event.time, quake.time.round_to_micros());
        assert!(event.position.offset_to(&quake.position).norm() < 2e-4);
        assert!((event.magnitude.unwrap() - quake.magnitude).abs() < 1e-3);
        assert!(Scenario::CENTRE.epicentral_km(&event.position) < SMALL.radius_km);
    }
}

#[test]
fn the_tables_read_back_as_what_was_simulated() {
    let folder = written();
    let path = |name| folder.path().join(name);
    let scenario = SMALL.scenario();
    let [catalog, truth] = ["catalog.csv", "truth.csv"].map(|it| read_catalog(&path(it)).unwrap());
    assert_lists(&catalog.events, &SMALL.template_quakes());
    assert_lists(&truth.events, &scenario.quakes);

    let model = read_velocity_model(&path("model.csv")).unwrap();
    let inventory = read_stations(&path("stations.csv")).unwrap();
    let picks = read_picks(&path("picks.csv")).unwrap();
    assert_eq!(picks.len(), 3 * 2 * 2);
    for (id, pick) in picks {
        let event = catalog.events.iter().find(|it| it.id == id).unwrap();
        let sensor = inventory.position(&pick.station, pick.time).unwrap();
        let travel_s = model.ray(pick.phase, &event.position, &sensor).time_s;
        assert!((pick.time.seconds_since(event.time) - travel_s).abs() < 1e-4);
    }
}

#[test]
fn the_continuous_data_has_no_seam_between_chunks() {
    let end = Scenario::START.plus_seconds(SMALL.duration_s);
    let expected = SMALL.scenario().waveforms(Scenario::START, end);
    assert!(read_waveforms(&written().path().join("waveforms")) == expected);
}

#[test]
fn each_template_is_recorded_alone_and_only_around_its_arrivals() {
    let scenario = SMALL.scenario();
    let mut expected = Vec::new();
    for quake in SMALL.template_quakes() {
        let recording = scenario.recording(&quake, "t");
        for segment in &recording.segments {
            let pick = |phase| {
                recording
                    .event
                    .pick(&segment.channel.station, phase)
                    .unwrap()
            };
            let (p, s) = (pick(Phase::P), pick(Phase::S));
            expected.extend(segment.slice(p.plus_seconds(-8.0), s.plus_seconds(12.0)));
        }
    }
    assert_eq!(expected.len(), 3 * 6);
    assert!(read_waveforms(&written().path().join("templates")) == Segment::join(expected, 0.0));
}

#[test]
fn a_folder_that_is_not_empty_is_left_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("catalog.csv"), "mine").unwrap();
    let error = write(&SMALL, folder.path()).unwrap_err().to_string();
    assert!(error.contains("is not empty"), "{error}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}
