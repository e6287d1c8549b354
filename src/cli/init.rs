//! `aftermatch init`.

use std::fs::{self, File};
use std::io::{self, Write, stdout};
use std::path::{Path, PathBuf, absolute};

use anyhow::{Context, Result, ensure};
use toml::Value;

use crate::config::{self, Settings};
use crate::formats::text::{read_catalog, read_picks, read_stations, read_velocity_model};

const TEXT_EXTENSIONS: [&str; 7] = ["csv", "tsv", "txt", "xml", "qml", "quakeml", "stationxml"];
const WAVEFORM_EXTENSIONS: [&str; 5] = ["mseed", "miniseed", "ms", "seed", "sac"];
/// The likeliest to hold the known earthquakes first.
const WAVEFORM_FOLDERS: [&str; 6] = ["templates", "waveforms", "archive", "sds", "mseed", "sac"];
/// A larger file is judged by its name alone.
const LARGEST_READ_BYTES: u64 = 32 << 20;

/// Inputs that are not given are looked for in the folder of the settings file.
#[derive(clap::Args)]
pub struct Args {
    /// The settings file to write; it is never overwritten
    #[arg(short, long, value_name = "FILE", default_value = "monitor.toml")]
    config: PathBuf,
    /// StationXML, FDSN text or CSV
    #[arg(long, value_name = "FILE")]
    stations: Option<PathBuf>,
    /// The known earthquakes: QuakeML, FDSN text or CSV
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,
    /// Their picks, as CSV
    #[arg(long, value_name = "FILE")]
    picks: Option<PathBuf>,
    /// A layered velocity model, as CSV
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Their recordings: miniSEED or SAC files, folders or SDS trees
    #[arg(long, value_name = "PATH", num_args = 1..)]
    waveforms: Vec<PathBuf>,
    /// The SeedLink servers to monitor
    #[arg(long, value_name = "HOST[:PORT]", num_args = 1..)]
    seedlink: Vec<String>,
}

/// A kind of text input.
struct Input {
    key: &'static str,
    /// Parts of the names that people give such a file.
    words: &'static [&'static str],
    reads: fn(&Path) -> bool,
    if_absent: &'static str,
}

const NEEDED: &str = "not found, and needed: set it in the file";
/// A file that reads as several is the first of them.
const INPUTS: [Input; 4] = [
    Input {
        key: "picks",
        words: &["pick", "phase", "arrival"],
        reads: |file| read_picks(file).is_ok(),
        if_absent: "none: the catalogue's are used, or predicted ones",
    },
    Input {
        key: "velocity_model",
        words: &["model", "velocit"],
        reads: |file| read_velocity_model(file).is_ok(),
        if_absent: "none: the IASP91 crust is used",
    },
    Input {
        key: "catalog",
        words: &["catalog", "event", "quake"],
        reads: |file| read_catalog(file).is_ok(),
        if_absent: NEEDED,
    },
    Input {
        key: "stations",
        words: &["station", "inventory"],
        reads: |file| read_stations(file).is_ok(),
        if_absent: NEEDED,
    },
];

impl Input {
    fn names(&self, file: &Path) -> bool {
        let name = lowercase(file.file_stem());
        self.words.iter().any(|word| name.contains(word))
    }
}

pub fn run(args: Args) -> Result<()> {
    let name = args.config.display().to_string();
    ensure!(
        !args.config.exists(),
        "{name} exists already; edit it, or name another file with -c"
    );
    let file = absolute(&args.config)?;
    let folder = Folder::list(file.parent().unwrap_or(&file))?;

    // Each key with its value, or with what to say for lack of one.
    let mut choices: Vec<(&str, Result<Value, String>)> = Vec::new();
    let given = [args.picks, args.model, args.catalog, args.stations];
    for (input, given) in INPUTS.iter().zip(given).rev() {
        let found = given.map_or_else(|| folder.find(input), |file| vec![file]);
        let found = folder.spell(&found)?;
        let choice = match &found[..] {
            [] => Err(input.if_absent.to_owned()),
            [only] => Ok(only.as_str().into()),
            _ => Err(format!("one of {}? Set it in the file", found.join(", "))),
        };
        choices.push((input.key, choice));
    }
    let waveforms = match &args.waveforms[..] {
        [] => folder.spell(folder.find_waveforms().as_slice())?,
        given => folder.spell(given)?,
    };
    let list = |items: Vec<String>, if_absent: &str| match items.is_empty() {
        true => Err(if_absent.to_owned()),
        false => Ok(items.into()),
    };
    choices.push(("waveforms", list(waveforms, NEEDED)));
    let for_run = "none: set it in the file before `aftermatch run`";
    choices.push(("seedlink", list(args.seedlink, for_run)));

    let text = fill_in(&choices);
    Settings::parse(&text, &name, &[])?;
    File::create_new(&file)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {name}"))?;
    Ok(report(&name, &choices)?)
}

/// The example file, with the chosen values in place of its examples.
fn fill_in(choices: &[(&str, Result<Value, String>)]) -> String {
    let line = |line: &str| {
        let mut choices = choices.iter();
        match choices.find(|(key, _)| line.starts_with(&format!("#{key} ="))) {
            Some((key, Ok(value))) => format!("{key} = {value}\n"),
            _ => format!("{line}\n"),
        }
    };
    config::EXAMPLE.lines().map(line).collect()
}

fn report(name: &str, choices: &[(&str, Result<Value, String>)]) -> io::Result<()> {
    let mut out = stdout().lock();
    writeln!(out, "Wrote {name}:")?;
    for (key, choice) in choices {
        let said = choice.as_ref().map_or_else(String::clone, Value::to_string);
        writeln!(out, "  {key:<15} {said}")?;
    }
    let option = match name {
        "monitor.toml" => String::new(),
        _ => format!(" -c {name}"),
    };
    writeln!(out, "\nNext:")?;
    for (command, purpose) in [
        ("check", "says what would be monitored, and what is wrong"),
        ("scan", "searches the waveforms"),
        ("run", "monitors live"),
    ] {
        writeln!(out, "  aftermatch {command:<5}{option}   # {purpose}")?;
    }
    Ok(())
}

/// The folder of the settings file.
struct Folder<'a> {
    path: &'a Path,
    entries: Vec<PathBuf>,
    /// Text files, each with the key of its kind.
    inputs: std::cell::OnceCell<Vec<(&'static str, PathBuf)>>,
}

impl<'a> Folder<'a> {
    fn list(path: &'a Path) -> Result<Self> {
        let entries = fs::read_dir(path).and_then(|all| all.map(|it| Ok(it?.path())).collect());
        let mut entries: Vec<_> =
            entries.with_context(|| format!("cannot list {}", path.display()))?;
        entries.sort();
        Ok(Self {
            path,
            entries,
            inputs: Default::default(),
        })
    }

    fn files(&self, extensions: &[&str]) -> impl Iterator<Item = &PathBuf> {
        let fits = |file: &&PathBuf| extensions.contains(&&*lowercase(file.extension()));
        self.entries.iter().filter(fits).filter(|it| it.is_file())
    }

    /// The files of one kind: those named like it, if there are any. One that cannot be read
    /// counts by its name, so that `check` will say what is wrong with it.
    fn find(&self, wanted: &Input) -> Vec<PathBuf> {
        let classify = |file: &PathBuf| {
            let is_small = file.metadata().ok()?.len() <= LARGEST_READ_BYTES;
            let by_content = INPUTS.iter().find(|input| is_small && (input.reads)(file));
            let input = by_content.or_else(|| INPUTS.iter().find(|input| input.names(file)))?;
            Some((input.key, file.clone()))
        };
        let inputs = (self.inputs)
            .get_or_init(|| self.files(&TEXT_EXTENSIONS).filter_map(classify).collect());
        let of_kind = inputs.iter().filter(|(key, _)| *key == wanted.key);
        let (named, others): (Vec<_>, _) = of_kind
            .map(|(_, file)| file.clone())
            .partition(|file| wanted.names(file));
        if named.is_empty() { others } else { named }
    }

    fn find_waveforms(&self) -> Option<PathBuf> {
        let named = WAVEFORM_FOLDERS.iter().find_map(|name| {
            let mut entries = self.entries.iter();
            entries.find(|entry| entry.is_dir() && lowercase(entry.file_name()) == *name)
        });
        let loose = || self.files(&WAVEFORM_EXTENSIONS).next();
        named.cloned().or_else(|| loose().map(|_| self.path.into()))
    }

    /// Paths as the settings file should have them: relative if they lie in its folder.
    fn spell(&self, paths: &[PathBuf]) -> Result<Vec<String>> {
        let spell = |path: &PathBuf| {
            let name = path.display();
            ensure!(path.exists(), "{name} does not exist; check the path");
            let whole = absolute(path)?;
            match whole.strip_prefix(self.path).unwrap_or(&whole).to_str() {
                Some("") => Ok(".".to_owned()),
                text => (text.map(str::to_owned))
                    .with_context(|| format!("{name} is not UTF-8, as TOML must be; rename it")),
            }
        };
        paths.iter().map(spell).collect()
    }
}

fn lowercase(part: Option<&std::ffi::OsStr>) -> String {
    part.unwrap_or_default().to_string_lossy().to_lowercase()
}
