//! The command line: one file per command.

mod alerts;
mod backup;
mod calibrate;
mod capacity;
mod check;
mod completions;
mod demo;
mod edit_templates;
mod export;
mod import;
mod init;
mod masters;
mod options;
mod relocate;
mod repeaters;
mod replay;
mod run;
mod scan;
mod serve;
mod simulate;
mod templates;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

/// A real-time earthquake monitor that matches a seismic network against known earthquakes.
#[derive(Parser)]
#[command(name = "aftermatch", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Monitor a simulated aftershock sequence, to see how it all works
    Demo(demo::Args),
    /// Write a commented settings file for your stations, catalogue and waveforms
    Init(init::Args),
    /// Check the settings and inputs, and say what would be monitored
    Check(check::Args),
    /// Build, list or change the template bank
    Templates(templates::Args),
    /// Monitor the network live
    Run(run::Args),
    /// Find the earthquakes in waveform files, store them and print them
    Scan(scan::Args),
    /// Serve the stored events over HTTP, without monitoring
    Serve(serve::Args),
    /// Relocate the stored events precisely against each other, and print them
    Relocate(relocate::Args),
    /// Find the stored events that broke the same patch, and print their families
    Repeaters(repeaters::Args),
    /// Write the stored catalogue
    Export(export::Args),
    /// Measure the false-alarm rate on your own data, and propose thresholds
    Calibrate(calibrate::Args),
    /// Measure how many templates this machine can carry live
    Capacity(capacity::Args),
    /// Serve recorded waveforms over SeedLink
    Replay(replay::Args),
    /// Write a synthetic data set whose earthquakes are known
    Simulate(simulate::Args),
    /// Turn another program's templates into a catalogue and picks for this one
    Import(import::Args),
    /// Copy the store, while a monitor runs or not
    Backup(backup::Args),
    /// Send a test alert, or list the alerts
    Alerts(alerts::Args),
    /// Print the completions for a shell
    Completions(completions::Args),
}

/// Runs the `aftermatch` command with this process's arguments.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    start_logging();
    let outcome = match cli.command {
        Command::Scan(args) => scan::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Init(args) => init::run(args),
        Command::Check(args) => check::run(args),
        Command::Templates(args) => templates::run(args),
        Command::Run(args) => run::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Relocate(args) => relocate::run(args),
        Command::Repeaters(args) => repeaters::run(args),
        Command::Export(args) => export::run(args),
        Command::Calibrate(args) => calibrate::run(args),
        Command::Capacity(args) => capacity::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Import(args) => import::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Alerts(args) => alerts::run(args),
        Command::Completions(args) => completions::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<crate::config::Error>() {
                2
            } else {
                1
            })
        }
    }
}

/// Whether the reader of our output has closed the pipe, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let io = error.downcast_ref::<std::io::Error>();
    io.is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

fn start_logging() {
    let filter =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info,async_nats=off"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
}
