//! `aftermatch replay`.

use std::path::PathBuf;

use aftermatch_formats::waveform::Archive;
use aftermatch_seedlink::{self as seedlink, Pace};
use anyhow::Context;
use tokio::net::TcpListener;

#[derive(clap::Args)]
pub struct Args {
    /// Files, folders or SDS trees of miniSEED or SAC
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Address to listen on, such as 127.0.0.1:18000; port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: String,
    /// Seconds of data sent per second; 1 is real time
    #[arg(long, value_name = "N", default_value_t = 1.0)]
    #[arg(value_parser = positive, allow_negative_numbers = true)]
    speed: f64,
    /// Forget records this far behind the newest, as a real server's ring does
    #[arg(long, value_name = "SECONDS")]
    #[arg(value_parser = positive, allow_negative_numbers = true)]
    buffer: Option<f64>,
    /// This much data is there before the clock starts
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0)]
    #[arg(value_parser = not_negative, allow_negative_numbers = true)]
    head_start: f64,
}

fn address(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("give a host and a port, such as 127.0.0.1:18000"),
    }
}

fn not_negative(text: &str) -> Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|n| (0.0..f64::INFINITY).contains(n));
    number.ok_or("give a number, 0 or more")
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = not_negative(text).ok().filter(|&n| n > 0.0);
    number.ok_or("give a number above 0")
}

#[tokio::main]
pub async fn run(args: Args) -> anyhow::Result<()> {
    let archive = Archive::open(&args.paths)?;
    let stop = crate::daemon::on_signal()?;
    let listener = TcpListener::bind(&args.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", args.listen))?;
    tracing::info!("listening on {}", listener.local_addr()?);
    let pace = Pace {
        speed: args.speed,
        head_start_s: args.head_start,
    };
    // A file that can no longer be read ends the replay, which would otherwise look complete.
    let (failed, failure) = std::sync::mpsc::channel();
    let abort = stop.clone();
    let records = archive.records().map_while(move |record| {
        let report = |error| {
            let _ = failed.send(error);
            abort.cancel();
        };
        record.map_err(report).ok()
    });
    let buffer_s = args.buffer.unwrap_or(f64::INFINITY);
    seedlink::serve_recent(listener, archive.channels(), records, pace, buffer_s, stop).await;
    failure.try_recv().map_or(Ok(()), |error| Err(error.into()))
}
