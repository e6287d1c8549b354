use aftermatch_core::{Offset, Origin, Relocation, RelocationMethod};
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::{Detection, Engine, EngineMode, Progress};

use super::*;

/// Has the real engine find an earthquake 0.5 km from its template.
fn detect(method: &str) -> (Inspector, Detection, Recording) {
    let methods = [format!("detection.methods=[{method:?}]")];
    let settings = Settings::parse("", "the test", &methods).unwrap();
    let scenario = Scenario {
        quakes: vec![Quake::at(70.007, Offset::new(0.4, -0.3, 0.0), 1.5)],
        coda_strength: 0.25,
        ..Scenario::ring(1, 5, Scenario::LOCAL_RANGE_KM, 50.0)
    };
    let template = scenario.recording(&Quake::at(-5000.013, Offset::zeros(), 2.5), "known");
    let inspector = Inspector::new(&settings, scenario.network());
    let preparer = Preparer::new(
        &settings.templates,
        &inspector.preprocessor,
        &inspector.network,
    );
    let mut bank = Bank::default();
    bank.push(preparer.prepare(&template, &mut Vec::new()).unwrap());
    let mut engine = Engine::with_bank(
        &settings.engine_config(),
        &inspector.network,
        bank,
        EngineMode::Files,
    );
    engine.handle_progress(Progress::sorted(Scenario::START));
    for segment in scenario.waveforms(Scenario::START, Scenario::START.plus_seconds(100.0)) {
        engine.handle_record(segment);
    }
    let mut found: Vec<_> = engine.finish().flat_map(|report| report.finals).collect();
    assert_eq!(found.len(), 1);
    (inspector, found.remove(0), template)
}

fn peak(samples: &[f32]) -> (usize, f64) {
    let places = samples.iter().map(|&x| f64::from(x)).enumerate();
    places.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
}

#[test]
fn the_evidence_repeats_what_the_detector_measured() {
    for method in ["match-locate", "association"] {
        let (inspector, Detection { event, waveforms }, template) = detect(method);
        let evidence = inspector.examine(&event, &waveforms, &template).unwrap();

        let (lag, cc) = peak(&evidence.stack.as_ref().unwrap().samples);
        assert!(
            (evidence.stack.as_ref().unwrap().start_s + lag as f64 / evidence.rate_hz).abs() < 1e-9
        );
        assert!((cc - event.cc).abs() < 0.005, "{cc} for {}", event.cc);

        let shown: usize = evidence.channels.iter().map(|c| c.windows.len()).sum();
        assert_eq!(shown, event.channels);
        for pick in &event.picks {
            for told in &pick.channels {
                let id = told.channel.to_string();
                let channel = evidence.channels.iter().find(|c| c.id == id).unwrap();
                let window = channel.windows.iter().find(|w| w.phase == pick.phase);
                let window = window.unwrap();
                assert!((window.cc - told.cc).abs() < 0.005, "{id}");
                assert!((window.pick_s - pick.time.seconds_since(event.time)).abs() < 1e-4);
                // The drawn traces themselves lie on each other.
                let at = (window.template.start_s - channel.data.start_s) * evidence.rate_hz;
                let data: Vec<_> = (0..window.template.samples.len())
                    .map(|i| {
                        aftermatch_engine::signal::value_at(&channel.data.samples, at + i as f64)
                            as f32
                    })
                    .collect();
                let drawn = aftermatch_engine::measure::cosine(&data, &window.template.samples);
                assert!((drawn - told.cc).abs() < 0.02, "{id}: {drawn}");
            }
        }

        let (row, cc) = peak(
            &evidence
                .surface
                .as_ref()
                .unwrap()
                .map
                .iter()
                .map(|row| row[30])
                .collect::<Vec<_>>(),
        );
        let (column, _) = peak(&evidence.surface.as_ref().unwrap().map[30]);
        assert!(row.abs_diff(30) <= 1 && column.abs_diff(30) <= 1);
        assert!((cc - event.cc).abs() < 0.03);
        let [east, north, _] = evidence.surface.as_ref().unwrap().template_km;
        assert!((east + 0.4).hypot(north - 0.3) < 0.15, "{east} {north}");
    }
}

#[test]
fn relocation_changes_no_evidence_and_what_is_missing_is_explained() {
    let (inspector, Detection { event, waveforms }, template) = detect("match-locate");
    let stack = |event: &Event, samples: &[Segment]| {
        let evidence = inspector.examine(event, samples, &template);
        evidence.map(|evidence| evidence.stack.unwrap().samples)
    };
    let mut moved = event.clone();
    let origin = Origin {
        time: event.time.plus_seconds(0.3),
        position: event.position().moved(Offset::new(1.0, 1.0, 1.0)),
        ..event.first_origin()
    };
    let relocation = Relocation {
        method: RelocationMethod::NetworkCorrelation,
        bonds: 1,
        group: None,
        standard_error_km: None,
        reason: None,
    };
    moved.relocate(origin, relocation);
    let detected = stack(&event, &waveforms).unwrap();
    assert_eq!(stack(&moved, &waveforms), Ok(detected));

    assert!(stack(&event, &waveforms[..1]).is_ok());
    assert!(stack(&event, &[]).unwrap_err().contains("channels"));
    moved.band_hz = [1.0, 3.0];
    assert!(stack(&moved, &waveforms).unwrap_err().contains("bands_hz"));
}
