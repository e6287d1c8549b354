//! Tests on the reference data: files written by other programs.

use std::fs;

use aftermatch_core::testing::reference;

use super::*;

/// Every file in `folder` with that extension, by name, with what `read` made of it.
fn read_all<T>(folder: &str, extension: &str, read: Reader<T>) -> Vec<(String, Result<T, Error>)> {
    let paths = fs::read_dir(reference(folder)).unwrap();
    (paths.map(|entry| entry.unwrap().path()))
        .filter(|path| path.extension().is_some_and(|e| e == extension))
        .map(|path| (path.file_stem().unwrap().display().to_string(), read(&path)))
        .collect()
}

#[test]
#[ignore = "needs the reference data"]
fn every_station_file_is_read_unless_it_stops_at_networks() {
    let mut files = read_all("formats/stationxml/fdsn", "xml", read_stations);
    files.extend(read_all("formats/stationxml/obspy", "xml", read_stations));
    files.extend(read_all("formats/stationxml/text", "txt", read_stations));
    assert_eq!(files.len(), 36);
    for (name, result) in files {
        let stationless = ["minimal", "no_default", "full_network", "network_level"];
        let stationless = stationless.iter().any(|start| name.starts_with(start));
        match result {
            Ok(_) => assert!(!stationless, "{name}"),
            Err(error) => assert!(stationless && error.to_string().contains("station")),
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn buried_sensors_are_placed_under_either_convention() {
    for (file, channel, time, elevation_m) in [
        (
            "obspy/stationxml_with_availability.xml",
            "IU.ANMO.00.BH1",
            "2013-01-01",
            1671.0,
        ),
        (
            "obspy/stationxml_BK.CMB.__.LKS.xml",
            "BK.CMB..LKS",
            "2008-01-01",
            695.0,
        ),
        (
            "text/channel_level_fdsn.txt",
            "AK.BWN..LHZ",
            "2012-01-01",
            356.0,
        ),
        (
            "text/channel_level_fdsn.txt",
            "AK.BWN..LHZ",
            "2020-01-01",
            354.5,
        ),
    ] {
        let inventory = read_stations(&reference("formats/stationxml").join(file)).unwrap();
        let channel: ChannelId = channel.parse().unwrap();
        let site = inventory.site(&channel, at(time)).expect(file);
        assert!(
            (site.position.depth_km * 1000.0 + elevation_m).abs() < 1e-6,
            "{file}"
        );
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_quakeml_event_is_read_or_skipped() {
    let files = read_all("formats/quakeml/obspy", "xml", read_catalog);
    assert_eq!(files.len(), 14);
    for (name, catalog) in files {
        let Catalog { events, skipped } = catalog.unwrap();
        let ids: Vec<_> = events.iter().map(|event| event.id.as_str()).collect();
        let expected: &[&str] = match name.as_str() {
            "iris_events" => &["3279407", "2318174"],
            "neries_events" => &["20120404_0000041", "20120404_0000038", "20120404_0000039"],
            "preferred" => &["3279407"],
            "qml-example-1.2-RC3" => &["2806038g"],
            "quakeml_1.2_origin" => &["1165"],
            "usgs_event" => &["ci37285320", "uw60916552"],
            _ => &[],
        };
        assert_eq!(ids, expected, "{name}");
        assert_eq!(skipped.len(), usize::from(expected.is_empty()), "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_row_of_the_recordings_tables_is_read() {
    let file = |set: &str, name: &str| reference("data").join(set).join(name);
    for (set, name, events) in [
        ("hinet-swarm", "catalog.csv", 14),
        ("hinet-swarm", "reference.csv", 140),
        ("bardarbunga-dike", "catalog.csv", 27),
        ("ncsn-repeaters", "catalog.csv", 4),
        ("utah-swarm", "catalog.csv", 20),
    ] {
        assert_eq!(read_catalog(&file(set, name)).unwrap().events.len(), events);
    }
    for (set, layers) in [
        ("hinet-swarm", 3),
        ("bardarbunga-dike", 14),
        ("ncsn-repeaters", 6),
    ] {
        let model = read_velocity_model(&file(set, "model.csv")).unwrap();
        assert_eq!(model.layers().len(), layers);
    }
    let hinet = read_stations(&file("hinet-swarm", "stations.csv")).unwrap();
    assert_eq!(hinet.stations().count(), 7);
    for (set, stations, count) in [
        ("bardarbunga-dike", "stations.csv", 457),
        ("ncsn-repeaters", "stations.xml", 103),
        ("utah-swarm", "stations.csv", 127),
    ] {
        let inventory = read_stations(&file(set, stations)).unwrap();
        let picks = read_picks(&file(set, "picks.csv")).unwrap();
        assert_eq!(picks.len(), count, "{set}");
        for (_, pick) in picks {
            assert!(
                inventory.position(&pick.station, pick.time).is_some(),
                "{pick:?}"
            );
        }
    }
}
