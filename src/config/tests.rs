use aftermatch_core::Method;

use super::load::known_keys;
use super::{EXAMPLE, Settings};

fn parse(text: &str, overrides: &[&str]) -> Result<Settings, String> {
    let overrides: Vec<String> = overrides.iter().map(|&text| text.to_owned()).collect();
    Settings::parse(text, "monitor.toml", &overrides).map_err(|error| error.0)
}

#[test]
fn an_unknown_key_names_its_line_and_the_nearest_known_one() {
    for (text, line, unknown, nearest) in [
        (
            "[detection]\n\nmin_c = 0.3",
            3,
            "detection.min_c",
            "detection.min_cc",
        ),
        (
            "[grid]\nmin_mad = 9.0",
            2,
            "grid.min_mad",
            "detection.min_mad",
        ),
        ("[grid]\nradius = 9.0", 2, "grid.radius", "grid.radius_km"),
        ("[Template]\nmin_snr = 1", 1, "Template", "templates"),
    ] {
        let expected = format!(
            "monitor.toml: line {line}: unknown key `{unknown}`; the nearest known one is `{nearest}`"
        );
        assert_eq!(parse(text, &[]), Err(expected));
    }
}

#[test]
fn a_bad_value_names_its_key() {
    for (text, overrides, named) in [
        (
            "[grid]\nstep_km = \"fine\"",
            &[][..],
            "line 2: grid.step_km: invalid type",
        ),
        (
            "",
            &["detection.methods=[\"fast\"]"],
            "detection.methods: unknown variant `fast`",
        ),
        ("", &["grid.step_km=0"], "grid.step_km is 0"),
        ("", &["detection.min_cc=nan"], "detection.min_cc is NaN"),
        (
            "",
            &["processing.bands_hz=[[2, 30]]"],
            "processing.bands_hz has [2, 30]",
        ),
        (
            "",
            &["templates.s_window_s=[3, -1]"],
            "templates.s_window_s is [3, -1]",
        ),
        (
            "",
            &["source.link.timeout_s=0"],
            "source.link.timeout_s is 0",
        ),
        ("", &["source.seedlink=['sl://localhost:1']"], "host:port"),
        ("", &["source.seedlink=['::1', '::1']"], "twice"),
        ("", &["grid"], "section.key=VALUE"),
    ] {
        let message = parse(text, overrides).unwrap_err();
        assert!(message.contains(named), "{message}");
    }
}

#[test]
fn overrides_replace_one_key_and_leave_its_neighbours() {
    let text = "[detection]\nmin_cc = 0.3\nmethods = [\"weak\"]";
    let settings = parse(text, &["detection.min_cc=1", "http.listen=127.0.0.1:9"]).unwrap();
    assert_eq!(settings.detection.min_cc, Some(1.0));
    assert_eq!(settings.detection.methods, [Method::Weak]);
    assert_eq!(settings.http.listen.port(), 9);
}

#[test]
fn paths_are_relative_to_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("monitor.toml");
    std::fs::write(&file, "\u{feff}[templates]\r\nwaveforms = [\"w\"]\r\n").unwrap();
    let settings = Settings::load(&file, &[]).unwrap();
    assert_eq!(settings.templates.waveforms, [folder.path().join("w")]);
    assert_eq!(settings.data_dir, folder.path().join("data"));
}

/// The example file's settings, without their `#`. Those with no default are among them on request.
fn uncommented(with_examples: bool) -> String {
    let line = |line: &'static str| match line.strip_prefix('#') {
        Some(setting) if setting.starts_with(char::is_alphabetic) => {
            (with_examples || !setting.ends_with("# example")).then_some(setting)
        }
        _ => Some(line),
    };
    let lines: Vec<_> = EXAMPLE.lines().filter_map(line).collect();
    lines.join("\n")
}

#[test]
fn the_example_file_gives_the_true_defaults() {
    assert_eq!(parse(EXAMPLE, &[]), Ok(Settings::default()));
    assert_eq!(parse(&uncommented(false), &[]), Ok(Settings::default()));
}

#[test]
fn the_example_file_has_every_setting_and_marks_those_without_a_default() {
    let keys = |text: &str| known_keys(&toml::from_str(text).unwrap());
    let (all, with_default) = (keys(&uncommented(true)), keys(&uncommented(false)));
    let defaults = serde_json::to_value(Settings::default()).unwrap();
    for key in known_keys(&defaults) {
        assert!(all.contains(&key), "config/monitor.toml lacks {key}");
        let default = key.split('.').fold(&defaults, |table, key| &table[key]);
        let is_unset = ["null", "[]", "{}"].contains(&&*default.to_string());
        assert_eq!(with_default.contains(&key), !is_unset, "{key}");
    }
    let examples: Settings = toml::from_str(&uncommented(true)).unwrap();
    let mut one_login = examples;
    one_login.source.link.token = None;
    assert_eq!(one_login.validate(), Ok(()));
}

proptest::proptest! {
    #![proptest_config(aftermatch_core::testing::seeded(400))]

    #[test]
    fn any_value_for_any_key_is_taken_or_refused_with_a_cause(
        key in proptest::sample::select(known_keys(&serde_json::to_value(Settings::default()).unwrap())),
        value in "-?[0-9]{1,3}(\\.[0-9]|e[0-9]{1,3})?|nan|inf|true|\\[(\\[?[0-9]\\]?,){0,3}\\]|[-a-z.:/=\\[{'\" ]{0,12}",
    ) {
        match parse("", &[&format!("{key}={value}")]) {
            Ok(settings) => assert_eq!(settings.validate(), Ok(())),
            Err(message) => assert!(message.contains(key.split('.').next().unwrap()), "{message}"),
        }
    }
}
