use aftermatch_core::{Phase, Segment, Time};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tempfile::TempDir;

use super::*;
use crate::waveform::miniseed;

const SEISCOMP: &str = "<?xml version='1.0'?><seiscomp xmlns='http://example.org/0.12' version='0.12'><EventParameters>
<pick publicID='p'><time><value>2020-03-04T05:06:09Z</value></time><waveformID networkCode='XX' stationCode='A'/></pick>
<pick publicID='s'><time><value>2020-03-04T05:06:10Z</value></time><waveformID stationCode='A'/></pick>
<origin publicID='Origin/1'><time><value>2020-03-04T05:06:07Z</value></time><latitude><value>38</value></latitude>
<longitude><value>-112</value></longitude><depth><value>5</value></depth>
<arrival><pickID>p</pickID><phase>Pg</phase></arrival><arrival><pickID>s</pickID><phase>Sg</phase></arrival></origin>
<origin publicID='Origin/2'><time><value>2020-03-04T05:06:07Z</value></time><latitude><value>39</value></latitude>
<longitude><value>-112</value></longitude><depth><value>6</value></depth>
<magnitude publicID='m'><magnitude><value>2.5</value></magnitude></magnitude></origin>
<event publicID='xx2020a'><preferredOriginID>Origin/1</preferredOriginID><preferredMagnitudeID>m</preferredMagnitudeID>
<comment><text>eqcorrscan_template_one</text></comment>
<originReference>Origin/1</originReference><originReference>Origin/2</originReference></event>
</EventParameters></seiscomp>";

const DETECTORS: &str = r#"[
{"originId": "Origin/1", "triggerOnThreshold": 0.7, "initTime": 10, "filter": "RMHP(10)>>BW_BP(2,1.5,30)",
 "templateWaveformStart": -1, "streams": [
  {"waveformId": "XX.A..HHZ", "templateWaveformId": "XX.A..EHZ"},
  {"waveformId": "XX.A..HHN", "templatePhase": "Sg", "templateWaveformEnd": 3}]},
{"originId": "Origin/2", "triggerOnThreshold": "0.6", "streams": [{"waveformId": "XX.B..HHZ", "filter": "BW(4,2,8)"}]},
{"originId": "Origin/3", "streams": [{"waveformId": "XX.C..HHZ"}]}]"#;

const PARAMETERS: &str = "\
name: one, lowcut: 2.0, highcut: None, samp_rate: 25.0, filt_order: 4, process_length: 100.0, prepick: 0.2, \n\
name: two, lowcut: 2.0, highcut: 9.0, samp_rate: 25.0, filt_order: 4, process_length: 100.0, prepick: 0.2, \n";

fn detectors(json: &[u8], catalog: &[u8]) -> Result<Imported, Error> {
    let folder = TempDir::new().unwrap();
    let [templates, events] = ["templates.json", "events.xml"].map(|name| folder.path().join(name));
    std::fs::write(&templates, json).unwrap();
    std::fs::write(&events, catalog).unwrap();
    read_detectors(&templates, &events)
}

/// P and S windows that overlap on one channel, each in two records.
fn packed_tribe(parameters: &[u8], catalog: &[u8]) -> Vec<u8> {
    let window = |start: &str| Segment {
        channel: "XX.A..HHZ".parse().unwrap(),
        start: start.parse::<Time>().unwrap(),
        rate_hz: 25.0,
        samples: vec![0.5; 75],
    };
    let windows = ["2020-03-04T05:06:08.81", "2020-03-04T05:06:09.81"].map(window);
    let waveforms = windows
        .map(|it| miniseed::encode(&it, 256).unwrap().concat())
        .concat();
    let mut archive = tar::Builder::new(flate2::write::GzEncoder::new(
        Vec::new(),
        flate2::Compression::fast(),
    ));
    for (name, bytes) in [
        ("template_parameters.csv", parameters),
        ("tribe_cat.xml", catalog),
        ("one.ms", &waveforms),
    ] {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive
            .append_data(&mut header, format!("tribe/{name}"), bytes)
            .unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap()
}

fn tribe(bytes: &[u8]) -> Result<Imported, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read_tribe(file.path())
}

#[track_caller]
fn assert_carries(imported: &Imported, settings: &[&str], notes: &[&str]) {
    let set: Vec<_> = imported
        .settings
        .iter()
        .map(|(key, value)| format!("{key} = {value}"))
        .collect();
    assert_eq!(set, settings);
    for note in notes {
        assert!(
            imported.notes.iter().any(|it| it.contains(note)),
            "no {note:?} in {:#?}",
            imported.notes
        );
    }
}

#[test]
fn detectors_give_their_own_origins_and_the_commonest_settings() {
    let imported = detectors(DETECTORS.as_bytes(), SEISCOMP.as_bytes()).unwrap();
    let events = imported
        .events
        .iter()
        .map(|it| (&*it.id, it.position.depth_km, it.magnitude, it.picks.len()));
    assert!(events.eq([
        ("xx2020a", 5.0, Some(2.5), 2),
        ("Origin/2", 6.0, Some(2.5), 0)
    ]));
    let settings = [
        "detection.min_cc = 0.6",
        r#"network.aliases = { "XX.A..HHZ" = "XX.A..EHZ" }"#,
        "processing.bands_hz = [[1.5, 30.0]]",
        "processing.sample_rate_hz = 100.0",
        "templates.min_stations = 1",
        "templates.p_window_s = [-1.0, 2.0]",
        r#"templates.phases = ["P", "S"]"#,
        "templates.s_window_s = [-1.0, 3.0]",
    ];
    let notes = [
        "lacks this origin: Origin/3",
        "left out: initTime",
        "left out: RMHP(10)",
        "in place of: [2.0, 8.0]",
        "corners, not: 2",
    ];
    assert_carries(&imported, &settings, &notes);
}

#[test]
fn a_bad_detector_is_refused_by_its_number_and_key() {
    for (json, words) in [
        ("{}", "array of detectors"),
        ("[]", "no template can be imported"),
        (
            &DETECTORS.replace("\"0.6\"", "\"high\""),
            "detector 2: `triggerOnThreshold` should be a number",
        ),
        (
            &DETECTORS.replace("XX.A..HHN", "A"),
            "detector 1: `A` is not a channel",
        ),
    ] {
        let error = detectors(json.as_bytes(), SEISCOMP.as_bytes())
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("templates.json: ") && error.contains(words),
            "{error}"
        );
    }
}

#[test]
fn a_tribes_windows_are_tied_to_their_picks_even_without_a_network() {
    let packed = packed_tribe(PARAMETERS.as_bytes(), SEISCOMP.as_bytes());
    let imported = tribe(&packed).unwrap();
    let [event] = &imported.events[..] else {
        panic!("{imported:?}")
    };
    assert!(event.id == "one" && event.pick(&"XX.A".parse().unwrap(), Phase::S).is_some());
    let settings = [
        "processing.bands_hz = [[2.0, 10.0]]",
        "processing.sample_rate_hz = 25.0",
        "templates.min_stations = 1",
        "templates.p_window_s = [-0.2, 2.8]",
        r#"templates.phases = ["P", "S"]"#,
        "templates.s_window_s = [-0.2, 2.8]",
        "templates.vertical_only = true",
    ];
    assert_carries(&imported, &settings, &["no event with an origin: two"]);
    assert!(tribe(&packed[..packed.len() - 4]).is_err());
}

#[test]
fn a_seiscomp_catalogue_gives_its_preferred_origins() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, SEISCOMP).unwrap();
    let events = text::read_catalog(file.path()).unwrap().events;
    assert_eq!(
        events,
        detectors(DETECTORS.as_bytes(), SEISCOMP.as_bytes())
            .unwrap()
            .events[..1]
    );
}

fn damaged(text: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let snag = select(vec![
        "", "\"", ",", ":", "#", "=", "\n", "-", "9e99", "nan", "(", "é",
    ]);
    prop::collection::vec((any::<Index>(), 0..4_usize, snag), 0..3).prop_map(move |edits| {
        let mut bytes = Vec::from(text);
        for (place, length, snag) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + length), snag.bytes());
        }
        bytes
    })
}

proptest! {
    #![proptest_config(aftermatch_core::testing::seeded(200))]

    #[test]
    fn damaged_input_is_refused_or_gives_a_catalogue_that_reads_back(
        json in damaged(DETECTORS), parameters in damaged(PARAMETERS), catalog in damaged(SEISCOMP),
    ) {
        for imported in [detectors(&json, &catalog), tribe(&packed_tribe(&parameters, &catalog))].into_iter().flatten() {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, text::catalog_csv(&imported.events)).unwrap();
            let read = text::read_catalog(file.path()).unwrap().events;
            prop_assert!(read.iter().map(|it| (&it.id, it.position)).eq(imported.events.iter().map(|it| (&it.id, it.position))));
        }
    }

    #[test]
    fn a_band_is_found_among_any_other_stages(before in "[A-Z(),0-9 ]{0,9}", low in 0.01..9.0, high in 10.0..99.0) {
        let (filter, _) = scdetect::filter(&format!("{before}>> BW_HP(3, {low}) -> BW_LP(3,{high})"));
        prop_assert_eq!((filter.low_hz, filter.high_hz), (Some(low), Some(high)));
    }
}
