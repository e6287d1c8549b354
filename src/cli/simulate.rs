//! `aftermatch simulate`.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use aftermatch_engine::simulate::{DataSet, FieldConditions};
use clap::builder::RangedU64ValueParser;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// A new or empty folder
    dir: PathBuf,
    /// The same seed and options give the same files
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Three-component stations, 8-30 km from the centre
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = count_up_to(999))]
    stations: usize,
    /// Catalogue earthquakes, recorded before the continuous data
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = count_up_to(1_000_000))]
    templates: usize,
    /// Length of the continuous data
    #[arg(long, value_name = "S", default_value_t = 3600.0, value_parser = within(1.0..=31.0 * 86_400.0))]
    duration_s: f64,
    /// Mean rate of earthquakes in the continuous data; 0 gives noise alone
    #[arg(long, value_name = "R", default_value_t = 60.0, value_parser = within(0.0..=10_000.0))]
    events_per_hour: f64,
    /// Sample rate of every channel
    #[arg(long, value_name = "R", default_value_t = 50.0, value_parser = within(20.0..=10_000.0))]
    sample_rate_hz: f64,
    /// Every earthquake lies within this distance of the centre
    #[arg(long, value_name = "R", default_value_t = 2.0, value_parser = within(0.0..=DataSet::MAX_RADIUS_KM))]
    radius_km: f64,
    /// A mainshock of this magnitude five minutes in, and its aftershocks, in place of a swarm
    #[arg(long, value_name = "M", value_parser = within(1.0..=9.0))]
    mainshock: Option<f64>,
    /// The earthquakes lie on a vertical fault zone of this length, in place of a disc
    #[arg(long, value_name = "L", conflicts_with = "radius_km", value_parser = within(0.0..=2.0 * DataSet::MAX_RADIUS_KM))]
    fault_length_km: Option<f64>,
    /// The crust's quality factor, which attenuates the waves; 200 is typical
    #[arg(long, value_name = "Q", value_parser = within(10.0..=10_000.0))]
    quality_factor: Option<f64>,
    /// Each earthquake has a long coda, which falls by a factor of e in this time; 8 is typical
    #[arg(long, value_name = "S", value_parser = within(0.1..=60.0))]
    coda_decay_s: Option<f64>,
    /// Add low-frequency noise, and bursts of noise at single stations
    #[arg(long)]
    field_noise: bool,
}

fn count_up_to(most: u64) -> RangedU64ValueParser<usize> {
    (1..=most).into()
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let data_set = DataSet {
        seed: args.seed,
        stations: args.stations,
        templates: args.templates,
        duration_s: args.duration_s,
        events_per_hour: args.events_per_hour,
        sample_rate_hz: args.sample_rate_hz,
        radius_km: args.radius_km,
        mainshock: args.mainshock,
        fault_length_km: args.fault_length_km,
        conditions: FieldConditions {
            quality_factor: args.quality_factor,
            coda_decay_s: args.coda_decay_s,
            has_field_noise: args.field_noise,
        },
    };
    let earthquakes = crate::simulated_files::write(&data_set, &args.dir)?;
    tracing::info!(
        earthquakes,
        "wrote {}; in that folder, run `aftermatch scan waveforms` and compare with truth.csv",
        args.dir.display()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use clap::error::ErrorKind;

    use crate::cli::Cli;

    #[test]
    fn a_bad_number_is_a_usage_error_that_names_its_option() {
        for (option, value) in [
            ("--seed", "-1"),
            ("--stations", "0"),
            ("--stations", "1000"),
            ("--templates", "2.5"),
            ("--duration-s", "inf"),
            ("--events-per-hour", "-3"),
            ("--sample-rate-hz", "0"),
            ("--radius-km", "NaN"),
        ] {
            let arguments = ["aftermatch", "simulate", "out", option, value];
            let error = Cli::try_parse_from(arguments).err().unwrap();
            assert_eq!(error.kind(), ErrorKind::ValueValidation);
            assert!(error.to_string().contains(option), "{error}");
        }
    }
}
