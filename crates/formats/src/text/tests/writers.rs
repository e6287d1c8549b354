//! Checks each writer's output, and that it can be read back.

use std::io;

use aftermatch_core::{Event, Flag, Method, Review, Uncertainty};

use super::*;
use crate::text::write::write_fdsn_text;

const AWKWARD: &str = "=1+2,\"<b>&\"";

pub fn written(write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> String {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

pub fn examples() -> [Event; 2] {
    let full = Event {
        longitude: -112.75,
        depth_km: 8.1,
        magnitude: Some(-0.5),
        template: AWKWARD.to_owned(),
        event_type: Some("quarry blast".to_owned()),
        uncertainty: Some(Uncertainty {
            semi_major_km: 0.25,
            semi_minor_km: 0.125,
            azimuth_deg: 30.0,
            depth_km: Some(0.5),
        }),
        flags: vec![Flag::GridEdge, Flag::Clipped],
        ..Event::example("am1", at("2020-03-04T05:06:07.256Z"))
    };
    let bare = Event {
        magnitude: None,
        magnitude_rms: None,
        event_type: Some("@lp".to_owned()),
        picks: Vec::new(),
        ..Event::example("am22", at("2020-03-04T06:00:00Z"))
    };
    [full, bare]
}

#[test]
fn csv_guards_formulas_but_not_negative_numbers() {
    let text = written(|out| write_csv(&examples(), out));
    let lines: Vec<_> = text.lines().collect();
    assert!(lines[0].starts_with(
        "id,revision,status,time,latitude,longitude,depth_km,magnitude,cc,mad_ratio,method,\
         template,stations,channels,"
    ));
    assert_eq!(
        lines[1],
        "am1,1,final,2020-03-04T05:06:07.256000Z,37.5,-112.75,8.1,-0.5,0.5,20.0,match-locate,\
         \"'=1+2,\"\"<b>&\"\"\",1,1,0.8,quarry blast,,2.0,8.0,1e-9,0.25,0.125,30.0,0.5,\
         grid-edge clipped,,1,,Mrel"
    );
    assert!(lines[2].contains(",'@lp,"));
    let read = saved(read_catalog, text).unwrap();
    assert_eq!(read.events[1].event_type.as_deref(), Some("@lp"));
}

#[test]
fn quakeml_is_in_metres_with_its_magnitudes_tied_to_the_origin() {
    let text = written(|out| write_quakeml(&examples(), "aftermatch", out));
    for expected in [
        "<value>8100</value>",
        "<uncertainty>500</uncertainty>",
        "<maxHorizontalUncertainty>250<",
        "<originID>smi:aftermatch/am1.1.origin<",
        "<pickID>smi:aftermatch/am1.1.pick0<",
        "<text>template==1+2,&quot;&lt;b&gt;&amp;&quot;<",
        "<text>event_type=@lp<",
    ] {
        assert!(text.contains(expected), "no {expected} in {text}");
    }
    let read = saved(read_catalog, text).unwrap().events;
    let types = [0, 1].map(|i| read[i].event_type.as_deref());
    assert_eq!(types, [Some("quarry blast"), None]);
    let onset = read[0].pick(&StationId::new("XX", "AAA"), Phase::S);
    assert_eq!(onset, Some(at("2020-03-04T05:06:11.256Z")));
}

#[test]
fn a_rejected_event_does_not_exist_and_an_agencys_claims_no_match() {
    let [mut rejected, mut listed] = examples();
    rejected.verdict = Some(Review::Rejected);
    (listed.id, listed.method, listed.magnitude) = ("a|b".to_owned(), Method::Catalog, Some(4.0));
    let text = written(|out| write_quakeml(std::slice::from_ref(&rejected), "aftermatch", out));
    assert!(text.contains("<type>not existing<") && text.contains("Status>rejected<"));
    let text = written(|out| write_quakeml(std::slice::from_ref(&listed), "aftermatch", out));
    assert!(text.contains("<type>M<") && !text.contains("cc=") && !text.contains("automatic"));

    let text = written(|out| write_fdsn_text([&rejected, &listed].into_iter(), "us", out));
    let read = saved(read_catalog, text).unwrap().events;
    let read: Vec<_> = read
        .iter()
        .map(|it| (&*it.id, it.time, it.magnitude))
        .collect();
    assert_eq!(read, [("a b", listed.time, Some(4.0))]);
}

#[test]
fn no_events_make_a_file_that_reads_back_empty() {
    for text in [
        written(|out| write_csv(&[], out)),
        written(|out| write_quakeml(&[], "aftermatch", out)),
    ] {
        assert_eq!(saved(read_catalog, text).unwrap(), Catalog::default());
    }
}

#[test]
fn jsonl_holds_whole_events() {
    let text = written(|out| write_jsonl(&examples(), out));
    let read: Vec<Event> = text
        .lines()
        .map(|l| serde_json::from_str(l).unwrap())
        .collect();
    assert_eq!(read, examples());
}

#[test]
fn the_table_is_aligned_and_fits_a_terminal() {
    let mut events = examples();
    events[1].template = format!("{}\u{1b}end", "x".repeat(200));
    let text = written(|out| write_table(&events, out));
    let lines: Vec<_> = text.lines().collect();
    let expected = [
        "id    time (UTC)                  lat        lon  depth    mag  type     cc   mad  sta  template",
        &format!(
            "am1   2020-03-04T05:06:07.26  37.5000  -112.7500   8.10  -0.50  Mrel  0.500  20.0    1  {AWKWARD}"
        ),
    ];
    assert_eq!(lines[..2], expected);
    assert!(lines[2].len() == 119 && lines[2].ends_with("x end"));
}

#[test]
fn a_full_output_is_an_error_of_its_own_kind() {
    for count in [1, 500] {
        let events = vec![examples()[0].clone(); count];
        let full = || io::Cursor::new([0; 16]);
        for result in [
            write_csv(&events, full()),
            write_jsonl(&events, full()),
            write_quakeml(&events, "aftermatch", full()),
            write_table(&events, full()),
        ] {
            assert_eq!(result.unwrap_err().kind(), io::ErrorKind::WriteZero);
        }
    }
}
