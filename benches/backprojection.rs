//! What backprojection and ML cost: `cargo bench --bench backprojection`.
//!
//! Streams simulated networks through a live engine that has no template, on one thread, in
//! records of one second at 100 Hz. It prints the share of a core that the engine took, in quiet
//! time and in a sequence with an earthquake every 15 s. Needs Linux.

use std::error::Error;
use std::ops::Range;

use aftermatch_core::Offset;
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::templates::Bank;
use aftermatch_engine::{Engine, EngineConfig, EngineMode, Progress};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The seconds that are timed. The engine fills its buffers before them.
const TIMED_S: Range<u32> = 90..240;
const MAX_WAIT_S: f64 = 30.0;
const QUAKE_EVERY_S: usize = 15;

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .use_current_thread()
        .build_global()?;
    println!("stations  width km  earthquakes  final events  % of a core");
    for (stations, radius_km) in [(22, 60.0), (200, 250.0)] {
        for is_active in [false, true] {
            let mut scenario = Scenario::ring(1, stations, 0.2 * radius_km..radius_km, 100.0);
            let mut rng = fastrand::Rng::with_seed(1);
            let origins = (20..TIMED_S.end)
                .step_by(QUAKE_EVERY_S)
                .filter(|_| is_active);
            scenario.quakes.extend(origins.map(|second| {
                let offset = Offset::new(rng.f64() - 0.5, rng.f64() - 0.5, 0.0) * radius_km;
                Quake::at(second.into(), offset, 1.5 + rng.f64())
            }));
            let (events, share) = stream(&scenario)?;
            let (width_km, quakes) = (2.0 * radius_km, scenario.quakes.len());
            println!(
                "{stations:8}  {width_km:8}  {quakes:11}  {events:12}  {:11.1}",
                100.0 * share
            );
        }
    }
    Ok(())
}

/// The final events, and the engine's CPU time over the data's time.
fn stream(scenario: &Scenario) -> Result<(usize, f64)> {
    let mut network = scenario.network();
    let sites = network
        .inventory
        .stations()
        .flat_map(|id| network.inventory.sites(id));
    let calibrated = sites.cloned().map(|mut site| {
        site.instrument.sensitivity = Some(4e8);
        site
    });
    network.inventory = calibrated.collect();
    let mode = EngineMode::Live {
        max_wait_s: MAX_WAIT_S,
    };
    let mut engine = Engine::with_bank(&EngineConfig::default(), &network, Bank::default(), mode);

    let at = |second: u32| Scenario::START.plus_seconds(second.into());
    let data = scenario.waveforms(at(0), at(TIMED_S.end));
    let (mut events, mut started_s) = (0, 0.0);
    for second in 0..TIMED_S.end {
        if second == TIMED_S.start {
            started_s = cpu_s()?;
        }
        let network = at(second + 1);
        for record in data.iter().filter_map(|it| it.slice(at(second), network)) {
            engine.handle_record(record);
        }
        let horizon = network.plus_seconds(-MAX_WAIT_S);
        engine.handle_progress(Progress { network, horizon });
        while let Some(report) = engine.poll() {
            events += report.finals.len();
        }
    }
    Ok((events, (cpu_s()? - started_s) / TIMED_S.len() as f64))
}

/// The time that this thread has run.
fn cpu_s() -> Result<f64> {
    let line = std::fs::read_to_string("/proc/thread-self/schedstat")?;
    let nanos: f64 = line.split(' ').next().unwrap_or_default().parse()?;
    Ok(nanos / 1e9)
}
