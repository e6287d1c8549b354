//! Tables as people and spreadsheets save them. Each must either give the same result as the clean
//! file, or an error that states the cause.

use super::*;

#[track_caller]
fn assert_clean(bytes: impl AsRef<[u8]>) {
    let event = |id: &str, time, [latitude, longitude, depth_km]: [f64; 3], magnitude| KnownEvent {
        id: id.to_owned(),
        time: at(time),
        position: Position {
            latitude,
            longitude,
            depth_km,
        },
        magnitude,
        event_type: None,
        picks: Vec::new(),
    };
    let expected = [
        event(
            "a1",
            "2020-03-04T05:06:07.25Z",
            [38.5, -112.75, 2.5],
            Some(-0.5),
        ),
        event("b2", "2020-03-25T15:00:00Z", [38.25, -112.5, 7.125], None),
    ];
    assert_eq!(saved(read_catalog, bytes).unwrap().events, expected);
}

fn each_line(change: impl Fn(&str) -> String) -> String {
    CATALOG.lines().map(|line| change(line) + "\n").collect()
}

fn with_header(header: &str) -> String {
    format!("{header}\n{}", CATALOG.split_once('\n').unwrap().1)
}

fn with_first_time(time: &str) -> String {
    CATALOG.replace("2020-03-04T05:06:07.25Z", &format!("\"{time}\""))
}

#[test]
fn every_encoding_and_line_end_gives_the_same_text() {
    let text = "name = \"Bárðarbunga\"\nx = 1\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{text}");
    let files: [Vec<u8>; 10] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        b"name = \"B\xc3\xa1r\xf0arbunga\"\nx = 1\n".into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r\r\n").into(),
        text.replace('\n', "\r").into(),
    ];
    for bytes in files {
        assert_eq!(saved(read_text, bytes).unwrap(), text);
    }
}

#[test]
fn a_guessed_code_page_is_reported_and_a_declared_one_is_used() {
    let mut warnings = Warnings::new();
    decode::decode(b"a\nb\xe9\nc\xe9", &mut warnings).unwrap();
    assert!(matches!(&warnings[..], [only] if only.contains("line 2 is not UTF-8")));

    let text = "<?xml version='1.0' encoding='cp932'?><a>地震</a>";
    let bytes = encoding_rs::SHIFT_JIS.encode(text).0;
    assert_eq!(saved(read_text, bytes).unwrap(), text);
}

#[test]
fn what_is_not_a_table_is_named() {
    assert_refused(read_catalog, b"PK\x03\x04", "save it as CSV");
    assert_refused(read_catalog, b"\x1f\x8b\x08", "gzipped");
    assert_refused(read_catalog, b"000001D \0\0", "not a text file");
    assert_refused(read_catalog, " \n", "it is empty");
    assert_refused(read_catalog, with_header(""), "start it with `id,time,");
    assert_refused(read_catalog, "<html></html>", "`html` document");
    let missing = read_catalog(Path::new("absent.csv")).unwrap_err();
    assert!(missing.to_string().starts_with("absent.csv: cannot read"));
}

#[test]
fn any_delimiter_and_decimal_mark_will_do() {
    for delimiter in [",", ", ", ";", "\t", " | ", "|"] {
        assert_clean(CATALOG.replace(',', delimiter));
    }
    assert_clean(CATALOG.replace(",\n", ",-\n").replace(',', "   "));
    assert_clean(each_line(|line| {
        format!("\"{}\"", line.replace(',', "\"|\""))
    }));
    assert_clean(CATALOG.replace(',', ";").replace('.', ","));
    assert_clean(each_line(|l| {
        format!("\"{}\"", l.replace(',', "\", \"").replace('.', ","))
    }));
}

#[test]
fn titles_comments_and_empty_rows_are_passed_over() {
    for above in [
        "Id, time and depth of events\n\n",
        "sep=,\n",
        "Made:,today\n,,,\n",
        "#",
    ] {
        assert_clean(format!("{above}{CATALOG}"));
    }
    let header = CATALOG.lines().next().unwrap();
    for between in ["", "  ", ",,,,,", "# left out,1", header] {
        assert_clean(CATALOG.replace("b2", &format!("{between}\nb2")));
    }
    assert_clean(format!("```csv\n{CATALOG}```\n"));
}

#[test]
fn columns_may_be_extra_in_any_order_and_under_their_usual_names() {
    assert_clean(each_line(|line| format!("{line},")));
    assert_clean(each_line(|line| {
        format!("\"5 km N of A, \"\"B\"\"\",{line}")
    }));
    assert_clean(each_line(|line| {
        line.rsplit(',').collect::<Vec<_>>().join(",")
    }));
    assert_clean(with_header(
        "EVID,Origin Time (UTC),Lat (°N),LON ,Depth,Mag",
    ));
    assert_clean(with_header("Event ID,datetime,lat,long,Depth [km],ML"));
}

#[test]
fn numbers_may_carry_their_unit_or_hemisphere() {
    for (clean, typed) in [
        (",38.5,", ",38.5°N,"),
        (",38.5,", ",3.85E+01,"),
        ("-112.75", "112.75 W"),
        ("-112.75", "−112.75"),
        ("-112.75", "247.25"),
        (",2.5,", ",2.5 km,"),
        (",\n", ",NaN\n"),
        (",\n", ",-999\n"),
    ] {
        assert_clean(CATALOG.replace(clean, typed));
    }
    assert_clean(
        with_header("id,time,lat,lon,depth_m,mag")
            .replace(",2.5,", ",2500,")
            .replace("7.125", "7125"),
    );
}

#[test]
fn the_usual_time_spellings_name_one_instant() {
    for time in [
        "2020-03-04 05:06:07.250",
        "2020/3/4 5:06:07,25 UTC",
        "2020.03.04_05:06:07.25",
        "2020-03-04T14:06:07.25+09:00",
        "2020-03-03 23:36:07.25 -0530",
        "20200304T050607.25Z",
        "20200304050607.25",
        "2020-064T05:06:07.25",
        "04.03.2020 05:06:07.25",
        "4-Mar-2020 05:06:07.25",
        "March 4, 2020 5:06:07.25 AM",
        "2020年3月4日 05:06:07.25",
        "1583298367.25",
        "1583298367250",
    ] {
        assert_clean(with_first_time(time));
    }
    assert_clean(CATALOG.replace("15:00:00Z", "14:59:60.00"));
    assert_clean(CATALOG.replace("T15:00:00Z", " 3:00:00 pm"));
}

#[test]
fn a_time_may_be_spread_over_columns() {
    assert_clean(
        with_header("id,Date,Time,lat,lon,depth,mag")
            .replace("4T", "4,")
            .replace("5T", "5,"),
    );
    let parts = with_header("id,yr,mo,dy,hr,mn,sec,lat,lon,depth,mag")
        .replace("2020-03-04T05:06:07.25Z", "2020,3,4,5,6,7.25")
        .replace("2020-03-25T15:00:00Z", "2020,3,25,15,0,0");
    assert_clean(parts);
}

#[test]
fn day_and_month_are_told_apart_only_when_some_row_proves_the_order() {
    let dated = |first, second| {
        CATALOG
            .replace("2020-03-04T", first)
            .replace("2020-03-25T", second)
    };
    assert_clean(dated("04/03/2020 ", "25/03/2020 "));
    assert_clean(dated("3/4/2020 ", "3/25/2020 "));
    let expected = "line 2: `time`: `03/04/2020 05:06:07.25Z` may give the day or the month first";
    assert_refused(read_catalog, dated("03/04/2020 ", "03/05/2020 "), expected);
}

#[test]
fn a_time_that_lost_its_meaning_is_refused() {
    for (time, cause) in [
        ("2020-03-04 05:06", "has no seconds"),
        ("2020-03-04", "has no seconds"),
        ("06:07.2", "is not a date and time"),
        ("43894.2126", "is not a date and time"),
        ("2020-02-30 05:06:07", "is not a date and time"),
        ("2020-03-04 05:06:07 JST", "unknown time zone"),
        ("1020-03-04 05:06:07", "between the years"),
    ] {
        assert_refused(read_catalog, with_first_time(time), cause);
    }
}

#[test]
fn a_depth_that_may_be_metres_is_refused() {
    let unitless = with_header("id,time,lat,lon,depth,mag").replace(",2.5,", ",450,");
    assert_refused(
        read_catalog,
        unitless,
        "line 2: `depth`: `450` may be in metres",
    );
    assert_refused(
        read_catalog,
        CATALOG.replace(",2.5,", ",2500,"),
        "`depth_m`",
    );
    assert_refused(
        read_catalog,
        CATALOG.replace(",2.5,", ",250 m,"),
        "column's unit",
    );
}

#[test]
fn a_malformed_row_is_refused_with_its_line_and_column() {
    let spaced = format!("Title\n\n{}", CATALOG.replace("b2", "\n\nb2"));
    for (clean, broken, expected) in [
        ("38.25", "about 38", "line 7: `latitude`: `about 38` is not"),
        ("38.25", "138.25", "line 7: `latitude`: `138.25` is not"),
        ("38.25", "inf", "line 7: `latitude`: `inf` is not"),
        ("38.25", "", "line 7: `latitude` is empty"),
        ("38.5", "38,5", "line 4: 7 cells under a header of 6"),
        ("38.5,", "", "line 4: 5 cells under a header of 6"),
        ("-0.5", "\"-0.5", "line 4: a quote opens here"),
        ("b2", "a1", "line 7: event `a1` is on line 4 too"),
        (
            "b2",
            "#N/A",
            "line 7: `id`: `#N/A` is a spreadsheet's error",
        ),
        ("b2", "2.02E+16", "line 7: `id`: `2.02E+16` was rounded"),
        ("b2", "b\u{1b}[2J", "line 7: `id`: `b [2J` holds"),
        (
            "latitude",
            "y",
            "line 3: the header has no `latitude` column",
        ),
        ("magnitude", "Latitude", "line 3: two columns are named"),
    ] {
        assert_refused(read_catalog, spaced.replace(clean, broken), expected);
    }
}
