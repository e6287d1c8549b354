//! Catalogues in the agencies' formats, and picks.

use super::*;

fn origin(id: &str, depth_m: &str, more: &str) -> String {
    format!(
        "<origin publicID='{id}'><time><value>2020-03-04T05:06:07Z</value></time>\
         <latitude><value>1.5</value></latitude><longitude><value>2.5</value></longitude>\
         <depth><value>{depth_m}</value><uncertainty>9</uncertainty></depth>{more}</origin>"
    )
}

fn pick(id: &str, station: &str, second: u32, hint: &str, status: &str) -> String {
    format!(
        "<pick publicID='{id}'><time><value>2020-03-04T05:06:{second}Z</value></time>\
         <waveformID networkCode='XX' stationCode='{station}'/><phaseHint>{hint}</phaseHint>\
         <evaluationStatus>{status}</evaluationStatus></pick>"
    )
}

fn quakeml(events: &[(&str, &str)]) -> String {
    let event = |(id, body): &(&str, &str)| format!("<event publicID='{id}'>{body}</event>\n");
    format!(
        "<q:quakeml xmlns='http://quakeml.org/xmlns/bed/1.2' \
         xmlns:q='http://quakeml.org/xmlns/quakeml/1.2'><eventParameters>\n{}\
         </eventParameters></q:quakeml>",
        events.iter().map(event).collect::<String>()
    )
}

pub fn picked_quakeml() -> String {
    let arrivals = "<arrival><pickID>used</pickID><phase>Sg</phase></arrival>";
    let body = [
        "<type>quarry_blast</type><preferredOriginID>o2</preferredOriginID>",
        "<preferredMagnitudeID>m2</preferredMagnitudeID>",
        "<magnitude publicID='m1'><mag><value>1</value></mag></magnitude>",
        "<magnitude publicID='m2'><mag><value>2</value></mag><type>ML</type></magnitude>",
        &origin("o1", "1000", ""),
        &origin("o2", "2500", arrivals),
        &pick("unused", "A", 12, "S", ""),
        &pick("used", "A", 13, "P", ""),
        &pick("direct", "B", 11, "Pg", ""),
        &pick("head", "B", 10, "Pn", ""),
        &pick("wrong", "C", 14, "P", "rejected"),
        &pick("amplitude", "C", 15, "IAML", ""),
    ];
    quakeml(&[("smi:abc/event/e1", &body.concat())])
}

fn summary(picks: impl IntoIterator<Item = Pick>) -> Vec<String> {
    let line = |p: Pick| format!("{} {} {}", p.station, p.phase, p.time.civil().second());
    picks.into_iter().map(line).collect()
}

#[test]
fn quakeml_gives_the_preferred_solution_and_the_picks_that_it_uses() {
    let event = saved(read_catalog, picked_quakeml())
        .unwrap()
        .events
        .remove(0);
    assert_eq!(
        (event.id.as_str(), event.time),
        ("e1", at("2020-03-04T05:06:07Z"))
    );
    assert_eq!((event.position.depth_km, event.magnitude), (2.5, Some(2.0)));
    assert_eq!(event.event_type.as_deref(), Some("quarry blast"));
    assert_eq!(summary(event.picks), ["XX.B P 10", "XX.A S 13"]);
}

#[test]
fn a_public_id_is_shortened_only_while_it_stays_unique() {
    let body = origin("o", "0", "");
    let ids = [
        "smi:a/q?eventId=us7&amp;format=xml",
        "smi:a/evid=8",
        "smi:a/9",
        "smi:b/9",
    ];
    let catalog = saved(read_catalog, quakeml(&ids.map(|id| (id, body.as_str())))).unwrap();
    let ids: Vec<_> = catalog.events.into_iter().map(|event| event.id).collect();
    assert_eq!(ids, ["us7", "8", "smi:a/9", "smi:b/9"]);
    let twice = quakeml(&[("smi:a/9", body.as_str()); 2]);
    assert_refused(
        read_catalog,
        twice,
        "line 3: event `smi:a/9` is on line 2 too",
    );
}

#[test]
fn unusable_events_are_skipped_with_their_reasons() {
    let withdrawn = format!("<type>not existing</type>{}", origin("o", "0", ""));
    let text = quakeml(&[("a", ""), ("b", &origin("o", "", "")), ("c", &withdrawn)]);
    let Catalog { events, skipped } = saved(read_catalog, text).unwrap();
    let skipped: Vec<_> = skipped
        .iter()
        .map(|(id, why)| format!("{id}: {why}"))
        .collect();
    let expected = [
        "a: it has no origin",
        "b: it has no depth",
        "c: its type is `not existing`",
    ];
    assert_eq!(skipped, expected);
    assert_eq!(events, []);
}

#[test]
fn fdsn_event_text_is_read_by_its_header() {
    let text = "#EventID|Time|Latitude|Longitude|Depth/km|ContributorID|MagType|Magnitude|EventLocationName|EventType\n\
                e1|2020-03-04T05:06:07|1.5|2.5|3.5|77|ML|4.5|\"Old\" Town, East|explosion\n\
                e2|2020-03-04T06:06:07|1.5|2.5||78|||Elsewhere|\n";
    let Catalog { events, skipped } = saved(read_catalog, text).unwrap();
    let [event] = &events[..] else {
        panic!("{events:?}")
    };
    assert_eq!(
        (event.id.as_str(), event.position.depth_km, event.magnitude),
        ("e1", 3.5, Some(4.5))
    );
    assert_eq!(event.event_type.as_deref(), Some("explosion"));
    assert_eq!(skipped, [("e2".to_owned(), "it has no depth".to_owned())]);
}

#[test]
fn a_comcat_depth_is_in_kilometres_however_deep() {
    let text = "time,latitude,longitude,depth,mag,magType,net,id,updated,place,type,depthError\n\
                2020-03-04T05:06:07.250Z,-18,-178,580.5,4.4,mb,us,us1,2021-01-01T00:00:00Z,\"N of A, B\",earthquake,7\n";
    let event = saved(read_catalog, text).unwrap().events.remove(0);
    assert_eq!(
        (event.id.as_str(), event.position.depth_km, event.magnitude),
        ("us1", 580.5, Some(4.4))
    );
}

#[test]
fn an_event_without_an_id_is_named_for_its_time() {
    let catalog = saved(read_catalog, CATALOG.replace("id,", "note,")).unwrap();
    assert_eq!(catalog.events[0].id, "20200304T050607.250");
}

#[test]
fn picks_keep_the_first_p_and_s_and_warn_once_of_other_phases() {
    let rows = [
        ("Pg", 11),
        ("Pn", 10),
        ("pP", 12),
        ("eSG", 13),
        ("PmP", 14),
        ("pP", 15),
    ];
    let rows = rows.map(|(phase, second)| format!("e1,XX,A,{phase},2020-03-04T05:06:{second}Z\n"));
    let text = format!("event_id,network,station,phase,time\n{}", rows.concat());
    let mut warnings = Warnings::new();
    let (ids, picks): (Vec<_>, Vec<_>) = pick_table::parse(&text, &mut warnings)
        .unwrap()
        .into_iter()
        .unzip();
    assert_eq!(ids, ["e1", "e1"]);
    assert_eq!(summary(picks), ["XX.A P 10", "XX.A S 13"]);
    assert!(matches!(&warnings[..], [only] if only.ends_with("`PmP, pP`")));
}
