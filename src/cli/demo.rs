//! `aftermatch demo`.

use std::fs;
use std::io::{self, Write, stdout};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use aftermatch_core::{KnownEvent, Time, rounded};
use aftermatch_engine::simulate::{Aftershocks, Quake, Scenario};
use aftermatch_formats::text::{catalog_csv, stations_csv};
use aftermatch_formats::waveform::RawRecord;
use aftermatch_formats::waveform::miniseed::{self, Header};
use aftermatch_seedlink::{self as seedlink, Pace};
use anyhow::{Context, Result};
use tokio::net::TcpListener;

use super::run::describe;
use crate::config::Settings;
use crate::daemon::{self, Daemon};
use crate::store::Numbered;

const SEED: u64 = 1;
const TEMPLATES: usize = 6;
/// From the mainshock to the start of the stream. The templates are of this time.
const EARLY_S: f64 = 3600.0;
/// Data that is sent at once: enough to estimate the noise, and to show a few events.
const HEAD_START_S: f64 = 120.0;
/// All that the network records of an earthquake, from its origin.
const RECORDED_S: [f64; 2] = [-15.0, 35.0];
const PACKET_S: f64 = 1.0;
const MAX_WAIT_S: f64 = 5.0;
const RECORD_BYTES: usize = 512;
const ARCHIVE_GB: f64 = 0.5;
/// The aftershock zone as a share of a 4 km fault: at first, and at most. It grows by that fault's
/// size in the first `SPREADING_S`.
const EARLY_SHARE: f64 = 0.25;
const WIDEST_SHARE: f64 = 3.0;
const SPREADING_S: f64 = 600.0;

#[derive(clap::Args)]
pub struct Args {
    /// Where to serve the page [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
}

pub fn run(args: Args) -> Result<()> {
    daemon::until_signal(async |stop| {
        let folder = tempfile::Builder::new().prefix("aftermatch-").tempdir();
        let folder = folder.context("cannot make a temporary folder; set TMPDIR")?;
        let start = Time::now().plus_seconds(-HEAD_START_S);
        let scenario = sequence(start);
        let mut settings = write_inputs(&scenario, start, folder.path())
            .with_context(|| format!("cannot write to {}", folder.path().display()))?;

        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        settings.source.seedlink = vec![server.local_addr()?.to_string()];
        settings.source.max_wait_s = MAX_WAIT_S;
        settings.templates.promote = true;
        settings.archive.max_gb = ARCHIVE_GB;
        let token = new_token()?;
        settings.http.token = Some(token.as_str().into());
        let daemon = open(settings, args.listen).await?;
        writeln!(
            stdout(),
            "Simulated aftershocks, an hour after the mainshock, on {} stations.\n\
             As they spread along the fault, the monitor makes new templates of them.\n\
             Watch them at http://{}/ and press Ctrl-C to stop.\n\
             To act as the operator there, give the token {token}\n",
            scenario.stations.len(),
            daemon.address()?
        )?;
        let pace = Pace {
            speed: 1.0,
            head_start_s: HEAD_START_S,
        };
        // The server ends with the runtime, so that the monitor logs no lost connection.
        let (channels, never) = (scenario.channels(), Default::default());
        let packets = packets(scenario, start);
        tokio::spawn(seedlink::serve(server, channels, packets, pace, never));
        let print = |change: &Numbered| drop(writeln!(stdout(), "{}", describe(change)));
        daemon.run(print, stop).await
    })
}

fn new_token() -> Result<String> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    let bytes: [u8; 16] = random
        .ok()
        .context("the system gives no random numbers")?
        .expose();
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

async fn open(mut settings: Settings, listen: Option<SocketAddr>) -> Result<Daemon> {
    settings.http.listen = listen.unwrap_or(settings.http.listen);
    match Daemon::open(settings.clone()).await {
        Err(error) if listen.is_none() && error.is::<io::Error>() => {
            settings.http.listen.set_port(0);
            Daemon::open(settings).await
        }
        opened => opened,
    }
}

/// A day of aftershocks: one every 10 s at `start`, and one a minute six hours later.
fn sequence(start: Time) -> Scenario {
    let aftershocks = Aftershocks {
        count: 2200,
        duration_s: 86_400.0,
        omori_c_s: 600.0,
        ..Aftershocks::of(Quake {
            time: start.plus_seconds(-EARLY_S),
            position: Scenario::CENTRE,
            magnitude: 4.5,
        })
    };
    // They keep near the mainshock until the stream starts, and then spread as fluid would.
    let spread = |quake: Quake| {
        let since = quake.time.seconds_since(start).max(0.0);
        let share = (EARLY_SHARE + (since / SPREADING_S).sqrt()).min(WIDEST_SHARE);
        let offset = Scenario::CENTRE.offset_to(&quake.position);
        Quake {
            position: Scenario::CENTRE.moved(offset * share),
            ..quake
        }
    };
    Scenario {
        quakes: aftershocks.quakes(SEED).into_iter().map(spread).collect(),
        ..Scenario::local(SEED)
    }
}

/// Writes what a user would bring: the stations, and the largest earthquakes before `start` with
/// their waveforms.
fn write_inputs(scenario: &Scenario, start: Time, folder: &Path) -> Result<Settings> {
    let inventory = scenario.inventory();
    let sites = inventory.stations().flat_map(|id| inventory.sites(id));
    let stations = stations_csv(&sites.cloned().collect::<Vec<_>>());

    let is_early = |quake: &&Quake| quake.time.plus_seconds(RECORDED_S[1]) < start;
    let mut early: Vec<_> = scenario.quakes.iter().filter(is_early).collect();
    early.sort_by(|a, b| b.magnitude.total_cmp(&a.magnitude));
    let (mut known, mut waveforms) = (Vec::new(), Vec::new());
    for (rank, quake) in (1..=TEMPLATES).zip(early) {
        known.push(KnownEvent {
            position: quake.position.rounded(),
            magnitude: Some(rounded(quake.magnitude, 2)),
            ..scenario.known_event(quake, &format!("demo{rank:02}"))
        });
        let [from, to] = RECORDED_S.map(|seconds| quake.time.plus_seconds(seconds));
        for segment in scenario.waveforms(from, to) {
            waveforms.extend(miniseed::encode(&segment, RECORD_BYTES)?.concat());
        }
    }

    let write = |name: &str, bytes: &[u8]| {
        let file = folder.join(name);
        fs::write(&file, bytes).map(|()| file)
    };
    let mut settings = Settings {
        data_dir: folder.join("data"),
        ..Settings::default()
    };
    settings.network.stations = Some(write("stations.csv", stations.as_bytes())?);
    settings.templates.catalog = Some(write("catalog.csv", catalog_csv(&known).as_bytes())?);
    settings.templates.waveforms = vec![write("templates.mseed", &waveforms)?];
    Ok(settings)
}

/// The stream from `start` on, without end. Each packet is made when it is asked for.
fn packets(scenario: Scenario, start: Time) -> impl Iterator<Item = RawRecord> {
    const VALID: &str = "the simulator's names, rates and counts fit miniSEED";
    let edge = move |number: u32| start.plus_seconds(f64::from(number) * PACKET_S);
    (0..)
        .flat_map(move |number| scenario.waveforms(edge(number), edge(number + 1)))
        .flat_map(|segment| miniseed::encode(&segment, RECORD_BYTES).expect(VALID))
        .map(|bytes| RawRecord {
            header: Header::parse(&bytes).expect(VALID),
            bytes,
        })
}
