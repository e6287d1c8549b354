//! `aftermatch demo`.

use std::fs;
use std::io::{self, Write, stdout};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use aftermatch_core::{Offset, Time};
use aftermatch_engine::simulate::{Aftershocks, Quake, Scenario};
use aftermatch_formats::text::stations_csv;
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
/// Data that is sent at once, from which the noise is estimated.
const HEAD_START_S: f64 = 120.0;
/// From the start of the demo, which leaves time to open the page.
const MAINSHOCK_AFTER_S: f64 = 10.0;
const MAINSHOCK_MAGNITUDE: f64 = 5.6;
/// A foreshock and the first aftershocks, as seconds after the mainshock, kilometres east and north,
/// and magnitude. They are apart, so that each can become a template.
const FIRST_QUAKES: [[f64; 4]; 4] = [
    [-25.0, -0.3, 0.2, 2.2],
    [20.0, 0.4, 0.6, 3.0],
    [33.0, -0.6, -1.0, 2.6],
    [47.0, 0.1, -0.1, 2.8],
];
/// The others begin after this.
const SEQUENCE_AFTER_S: f64 = 60.0;
const ALERT: &str = "rules.felt = { on = 'magnitude', min_magnitude = 4.5 }";
/// Counts for 1 m/s. With it, a simulated earthquake's ML is about its magnitude.
const SENSITIVITY: f64 = 4e8;
const PACKET_S: f64 = 1.0;
const MAX_WAIT_S: f64 = 5.0;
const RECORD_BYTES: usize = 512;
const ARCHIVE_GB: f64 = 0.5;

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
        let scenario = sequence(start.plus_seconds(HEAD_START_S + MAINSHOCK_AFTER_S));
        let mut settings = write_stations(&scenario, folder.path())
            .with_context(|| format!("cannot write to {}", folder.path().display()))?;

        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        settings.source.seedlink = vec![server.local_addr()?.to_string()];
        settings.source.max_wait_s = MAX_WAIT_S;
        settings.templates.promote = true;
        settings.alerts = toml::from_str(ALERT)?;
        settings.archive.max_gb = ARCHIVE_GB;
        let token = new_token()?;
        settings.http.token = Some(token.as_str().into());
        let daemon = open(settings, args.listen).await?;
        writeln!(
            stdout(),
            "A simulated network of {} stations, and a monitor that has no template.\n\
             In {MAINSHOCK_AFTER_S} s an M {MAINSHOCK_MAGNITUDE} strikes. Backprojection finds it, and it raises an alert.\n\
             Within two minutes the clear earthquakes become templates, which find the small ones.\n\
             Watch at http://{}/ and press Ctrl-C to stop.\n\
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

/// A mainshock at `time` and a day of aftershocks: one every 6 s at first, and one a minute after
/// two hours.
fn sequence(time: Time) -> Scenario {
    let quake = |[after_s, east_km, north_km, magnitude]: [f64; 4]| Quake {
        time: time.plus_seconds(after_s),
        position: Scenario::CENTRE.moved(Offset::new(east_km, north_km, 0.0)),
        magnitude,
    };
    let later = Aftershocks {
        count: 600,
        duration_s: 86_400.0,
        omori_c_s: 900.0,
        least_magnitude: 0.2,
        ..Aftershocks::of(quake([
            SEQUENCE_AFTER_S,
            0.0,
            0.0,
            MAINSHOCK_MAGNITUDE - 1.2,
        ]))
    };
    let mut quakes = vec![quake([0.0, 0.0, 0.0, MAINSHOCK_MAGNITUDE])];
    quakes.extend(FIRST_QUAKES.map(quake));
    quakes.sort_by_key(|quake| quake.time);
    quakes.extend(later.quakes(SEED));
    Scenario {
        quakes,
        ..Scenario::local(SEED)
    }
}

/// Writes all that a user needs to bring.
fn write_stations(scenario: &Scenario, folder: &Path) -> Result<Settings> {
    let inventory = scenario.inventory();
    let sites = inventory.stations().flat_map(|id| inventory.sites(id));
    let mut sites: Vec<_> = sites.cloned().collect();
    for site in &mut sites {
        site.instrument.sensitivity = Some(SENSITIVITY);
    }
    let file = folder.join("stations.csv");
    fs::write(&file, stations_csv(&sites))?;
    let mut settings = Settings {
        data_dir: folder.join("data"),
        ..Settings::default()
    };
    settings.network.stations = Some(file);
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
