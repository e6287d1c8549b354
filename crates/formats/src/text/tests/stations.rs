//! Station files and velocity models.

use aftermatch_core::{Instrument, Quantity};

use super::*;

pub const STATIONXML: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" xmlns:x="urn:extension">
<Network code="XX"><Station code="BORE" startDate="2010-01-01T00:00:00" endDate="2599-12-31T23:59:59">
  <x:Latitude>1</x:Latitude><Site><Name>A &amp; B</Name></Site>
  <Latitude>-17.5</Latitude><Longitude>179.75</Longitude><Elevation>500</Elevation>
  <Channel code="HHZ" locationCode="00" startDate="2011-01-01T00:00:00Z" endDate="2012-01-01T00:00:00Z">
    <Elevation>375</Elevation><Depth>125</Depth>
  </Channel>
  <Channel code="HHZ" locationCode="00" startDate="2013-01-01T00:00:00Z">
    <Elevation>500</Elevation><Depth>250</Depth>
  </Channel>
  <Channel code="HNZ" locationCode="  "/>
</Station></Network>
</FDSNStationXML>
"#;

pub const CHANNEL_TEXT: &str = "\
#Network | Station | Location | Channel | Latitude | Longitude | Elevation | Depth | Sensor | StartTime | EndTime
XX|BORE|00|HHZ|-17.5|179.75|375|125|\"3 inch, steel|2011-01-01T00:00:00|2012-01-01T00:00:00
XX|BORE|00|HHZ|-17.5|179.75|500|250||2013-01-01T00:00:00|
XX|BORE|--|HNZ|-17.5|179.75|500|0||2010-01-01T00:00:00|2599-12-31T23:59:59
";

fn elevation_m(inventory: &Inventory, channel: &str, time: &str) -> Option<f64> {
    let site = inventory.site(&channel.parse().unwrap(), at(time))?;
    Some(site.position.depth_km * -1000.0)
}

#[test]
fn a_borehole_sensor_follows_its_epochs_under_both_meanings_of_elevation() {
    for text in [STATIONXML, CHANNEL_TEXT] {
        let inventory = saved(read_stations, text).unwrap();
        let times = ["2010-06-01", "2011-06-01", "2012-06-01", "2200-01-01"];
        let borehole = times.map(|time| elevation_m(&inventory, "XX.BORE.00.HHZ", time));
        assert_eq!(borehole, [None, Some(375.0), None, Some(250.0)]);
        let surface = |time| elevation_m(&inventory, "XX.BORE..HNZ", time);
        assert_eq!(
            ["2009-01-01", "2020-01-01"].map(surface),
            [None, Some(500.0)]
        );
        let place = inventory.position(&StationId::new("XX", "BORE"), at("2020-01-01"));
        assert_eq!(
            place.map(|p| (p.latitude, p.longitude)),
            Some((-17.5, 179.75))
        );
    }
}

#[test]
fn a_csv_station_has_any_channel_at_its_elevation_less_its_burial() {
    let text = "net,sta,lat,lon,elev,depth_m\nXX,A,1,2,500,125\nXX,NA,3,4,,\nXX,NA,3,4,,\n";
    let inventory = saved(read_stations, text).unwrap();
    assert_eq!(
        elevation_m(&inventory, "XX.A.10.EHN", "1990-01-01"),
        Some(375.0)
    );
    assert_eq!(
        elevation_m(&inventory, "XX.NA..HHZ", "1990-01-01"),
        Some(0.0)
    );
}

fn instrument_in(text: &str) -> (Instrument, Warnings) {
    let mut warnings = Warnings::new();
    let inventory = parse_stations(text, &mut warnings).unwrap();
    let site = inventory.site(&"XX.BORE..HNZ".parse().unwrap(), at("2020-01-01"));
    (site.unwrap().instrument, warnings)
}

fn instrument_row(cells: &str) -> String {
    format!("net,sta,cha,lat,lon,elev,sensitivity,units,azimuth,dip\nXX,BORE,HNZ,1,2,3,{cells}")
}

#[test]
fn every_format_gives_the_sensitivity_in_si_units_and_the_orientation() {
    let xml = STATIONXML.replace(
        r#"locationCode="  "/>"#,
        "><Azimuth>10</Azimuth><Dip>90</Dip><Response><InstrumentSensitivity><Value>4e3</Value>\
         <InputUnits><Name>CM/S**2</Name></InputUnits><OutputUnits><Name>COUNTS</Name>\
         </OutputUnits></InstrumentSensitivity><Stage><StageGain><Value>7</Value></StageGain>\
         </Stage></Response></Channel>",
    );
    let text = "#Network|Station|Channel|Latitude|Longitude|Elevation|Azimuth|Dip|Scale|ScaleFreq|\
                ScaleUnits\nXX|BORE|HNZ|1|2|3|10|90|4e5|1|M/S**2";
    let sites = parse_stations(text, &mut Warnings::new()).unwrap();
    let written = stations_csv(sites.sites(&StationId::new("XX", "BORE")));
    let expected = Instrument {
        sensitivity: Some(4e5),
        quantity: Some(Quantity::Acceleration),
        azimuth_deg: Some(10.0),
        dip_deg: Some(90.0),
    };
    for text in [&xml, text, &instrument_row("4000,gal,10°,90"), &written] {
        assert_eq!(instrument_in(text), (expected, Vec::new()), "{text}");
    }
}

#[test]
fn an_unusable_sensitivity_or_angle_is_unknown_and_named_in_a_warning() {
    for (cells, expected) in [
        ("high,,,", "line 2: `sensitivity`: `high` is not a number"),
        ("\"214,021\",,,", "may hold a thousands separator"),
        ("5,volts,,", "`volts` is not a velocity or an acceleration"),
        ("0,,999,", "`999` is not from -360 to 360 degrees"),
        (",,,180", "`180` is not from -90 to 90 degrees"),
    ] {
        let (instrument, warnings) = instrument_in(&instrument_row(cells));
        assert_eq!(instrument, Instrument::default());
        assert!(warnings[0].contains(expected), "{warnings:?}");
    }
}

#[test]
fn a_doubtful_station_row_is_refused() {
    for (rows, expected) in [
        ("XX;A;1.5;2.5;1,381", "may hold a thousands separator"),
        ("XX;A;1,5;2,5;1.381", "may hold a thousands separator"),
        ("XX;A;1;2;99999", "is not on Earth"),
        (
            "XX;A;1;2;0\nXX;A;1;3;0",
            "line 2: XX.A stands elsewhere on line 3",
        ),
        ("XX;;1;2;0", "line 2: `station` is empty"),
        ("XX;ＡＢ;1;2;0", "line 2: `station`: `ＡＢ` is not one code"),
        ("XX.;A;1;2;0", "line 2: `network`: `XX.` is not one code"),
        ("", "lists no station"),
    ] {
        let text = format!("network;station;latitude;longitude;elevation_m\n{rows}");
        assert_refused(read_stations, text, expected);
    }
}

#[test]
fn an_impossible_elevation_in_stationxml_is_sea_level_with_a_warning() {
    let mut warnings = Warnings::new();
    let inventory = parse_stations(&STATIONXML.replace("375", "99999"), &mut warnings).unwrap();
    assert_eq!(
        elevation_m(&inventory, "XX.BORE.00.HHZ", "2011-06-01"),
        Some(0.0)
    );
    assert!(matches!(&warnings[..], [only] if only.contains("XX.BORE")));
}

#[test]
fn damaged_xml_is_refused_with_its_line() {
    let cut = &STATIONXML[..STATIONXML.find("</Station>").unwrap()];
    assert_refused(read_stations, cut, "line 13: it ends before");
    assert_refused(
        read_stations,
        STATIONXML.repeat(2),
        "line 16: a second document",
    );
    for (clean, broken, expected) in [
        ("-17.5", "south", "line 5: `Latitude`: `south`"),
        ("</Site>", "</Sight>", "line 4: the XML is damaged"),
        ("2013-01-01", "2013-13-01", "line 9: `startDate`"),
        (
            "<Site>",
            &"<Site>".repeat(100),
            "line 4: elements nest deeper than the limit of 64",
        ),
    ] {
        assert_refused(read_stations, STATIONXML.replace(clean, broken), expected);
    }
}

#[test]
fn a_declared_entity_is_never_expanded() {
    let doctype = "<!DOCTYPE FDSNStationXML [<!ENTITY south \"-17.5\">]><FDSN";
    let text = STATIONXML.replacen("<FDSN", doctype, 1);
    assert!(saved(read_stations, &text).is_ok());
    assert_refused(
        read_stations,
        text.replace(">-17.5<", ">&south;<"),
        "`south`",
    );
}

#[test]
fn a_model_may_be_in_metres_if_its_header_says_so() {
    let clean = saved(
        read_velocity_model,
        "top_km,vp_km_s,vs_km_s\n-1,4,2.25\n2.5,6,3.5\n",
    );
    let rows = "\n-1000,4000,2250\n2500,6000,3500\n";
    let metres = saved(
        read_velocity_model,
        format!("Depth (m),Vp (m/s),Vs (m/s){rows}"),
    );
    assert_eq!(clean.as_ref().unwrap().velocity_km_s(Phase::S, 3.0), 3.5);
    assert_eq!(clean.unwrap(), metres.unwrap());
    assert_refused(
        read_velocity_model,
        format!("depth,vp,vs{rows}"),
        "may be in metres",
    );
}

#[test]
fn a_bad_layer_is_refused_with_its_line() {
    for (rows, expected) in [
        (
            "0,5,3\n4,3,6",
            "line 3: the layer at 4 km has vp 3 and vs 6",
        ),
        ("0,5,3\n9,6,3\n4,7,4", "line 4: the layer at 4 km follows"),
        ("", "no layer"),
    ] {
        assert_refused(
            read_velocity_model,
            format!("top_km,vp,vs\n{rows}"),
            expected,
        );
    }
}
