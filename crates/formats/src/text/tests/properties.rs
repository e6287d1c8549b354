//! No input makes a reader panic or give an impossible value, and what is written reads back.

use aftermatch_core::Event;
use aftermatch_core::testing::seeded;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::writers::written;
use super::*;

/// A valid file in which a few runs of bytes are replaced by text that is hard to parse.
fn damaged_file() -> impl Strategy<Value = Vec<u8>> {
    let files = vec![
        CATALOG.to_owned(),
        stations::STATIONXML.to_owned(),
        stations::CHANNEL_TEXT.to_owned(),
        events::picked_quakeml(),
        "event_id;network;station;phase;date;time\ne;XX;A;P;25/03/2020;05:06:07,5\n".to_owned(),
        "top_km vp vs\n0 5.5 3.25\n10 6.5 3.75\n".to_owned(),
    ];
    let snags = "\" ' , ; | \n \r < > </ & &#0; <![CDATA[ : - T é 年 \u{feff} 1e999 NaN 99999999999999999999";
    let snag = select(snags.split(' ').collect::<Vec<_>>()).prop_map(Vec::from);
    let insert = prop_oneof![snag, prop::collection::vec(any::<u8>(), 0..3)];
    let edits = prop::collection::vec((any::<Index>(), 0..6_usize, insert), 1..4);
    (select(files), edits).prop_map(|(file, edits)| {
        let mut bytes = file.into_bytes();
        for (place, length, insert) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + length), insert);
        }
        bytes
    })
}

fn is_on_earth(p: Position) -> bool {
    p.latitude.abs() <= 90.0 && p.longitude.abs() <= 180.0 && p.depth_km.abs() <= 800.0
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_damaged_file_is_refused_or_gives_possible_values(bytes in damaged_file()) {
        let warnings = &mut Warnings::new();
        let text = decode::decode(&bytes, warnings).unwrap_or_default();
        let inventory = parse_stations(&text, warnings).unwrap_or_default();
        for site in inventory.stations().flat_map(|station| inventory.sites(station)) {
            prop_assert!(is_on_earth(site.position));
        }
        for event in parse_catalog(&text, warnings).unwrap_or_default().events {
            prop_assert!(is_on_earth(event.position) && !event.id.is_empty());
        }
        for (event, pick) in pick_table::parse(&text, warnings).unwrap_or_default() {
            prop_assert!(!event.is_empty() && !pick.station.code.is_empty());
        }
        for reported in events_in_reply(&bytes).unwrap_or_default() {
            prop_assert!(reported.event.map_or(true, |it| is_on_earth(it.position) && !it.id.is_empty()));
        }
        let model = model_table::parse(&text).unwrap_or_default();
        prop_assert!(model.layers().iter().all(|layer| layer.vs_km_s < layer.vp_km_s));
    }

    #[test]
    fn whatever_reads_as_a_time_reads_the_same_once_printed(
        text in "(2020[-/.]?0[1-9][-/.]?1[0-9][T ]?)?([0-9]{1,7}|[0-2][0-9]:0[0-9]:[0-6]0|[-+:.,TZ é年]|PM|Mar){0,6}"
    ) {
        if let Ok(time) = times::instant(&text, None) {
            prop_assert_eq!(times::instant(&format!("{time:?}"), None), Ok(time));
        }
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn written_events_read_back(
        micros in -2_000_000_000_000_000..4_000_000_000_000_000_i64,
        (latitude, longitude) in (-90.0..90.0, -180.0..180.0),
        depth_m in -5000..700_000,
        magnitude in prop::option::of(-3.0..9.0),
        template in "[ -~\n\t\u{1}é]{0,12}",
    ) {
        let events = [Event {
            latitude,
            longitude,
            depth_km: f64::from(depth_m) / 1000.0,
            magnitude,
            magnitude_rms: None,
            template,
            ..Event::example("am1", Time::from_nanos(micros * 1000))
        }];
        let [event] = &events;
        for text in [written(|o| write_csv(&events, o)), written(|o| write_quakeml(&events, "aftermatch", o))] {
            let read = parse_catalog(&text, &mut Warnings::new()).unwrap().events.remove(0);
            prop_assert_eq!(
                (&read.id, read.time, read.position, read.magnitude),
                (&event.id, event.time, event.position(), event.magnitude)
            );
        }
    }
}
