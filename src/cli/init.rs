//! `aftermatch init`.

mod data_center;
mod draft;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::data_center::STATIONS_FILE;
pub(super) use self::draft::{Draft, NEEDED};
use aftermatch_formats::text::{read_catalog, read_picks, read_stations, read_velocity_model};

const TEXT_EXTENSIONS: [&str; 8] = [
    "csv",
    "tsv",
    "txt",
    "xml",
    "qml",
    "quakeml",
    "scml",
    "stationxml",
];
const WAVEFORM_EXTENSIONS: [&str; 5] = ["mseed", "miniseed", "ms", "seed", "sac"];
/// The likeliest to hold the known earthquakes first.
const WAVEFORM_FOLDERS: [&str; 6] = ["templates", "waveforms", "archive", "sds", "mseed", "sac"];
const NO_CATALOG: &str = "none: backprojection finds the first earthquakes";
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
    /// The known earthquakes: QuakeML, SeisComP XML, FDSN text or CSV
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
    #[command(flatten)]
    data_center: data_center::Services,
}

/// A kind of text input.
struct Input {
    key: &'static str,
    /// Parts of the names that people give such a file.
    words: &'static [&'static str],
    reads: fn(&Path) -> bool,
    if_absent: &'static str,
}

/// A file that reads as several is the first of them.
const INPUTS: [Input; 4] = [
    Input {
        key: "templates.picks",
        words: &["pick", "phase", "arrival"],
        reads: |file| read_picks(file).is_ok(),
        if_absent: "none: the catalogue's are used, or predicted ones",
    },
    Input {
        key: "network.velocity_model",
        words: &["model", "velocit"],
        reads: |file| read_velocity_model(file).is_ok(),
        if_absent: "none: the IASP91 crust is used",
    },
    Input {
        key: "templates.catalog",
        words: &["catalog", "event", "quake"],
        reads: |file| read_catalog(file).is_ok(),
        if_absent: NO_CATALOG,
    },
    Input {
        key: "network.stations",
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
    let name = args.config.display();
    ensure!(
        !args.config.exists(),
        "{name} exists already; edit it, or name another file with -c"
    );
    let has_services = args.data_center.has_region();
    let asks_for_stations = has_services && args.stations.is_none();
    let stations = args.config.with_file_name(STATIONS_FILE);
    ensure!(
        !(asks_for_stations && stations.exists()),
        "{} exists already; name it with --stations, or move it away",
        stations.display()
    );
    let mut draft = Draft::new(args.config)?;
    let path = draft.folder.clone();
    let folder = Folder::list(&path)?;
    let if_absent = |usual| match usual {
        NEEDED | NO_CATALOG if has_services => "none: the services supply the templates",
        usual => usual,
    };

    let given = [args.picks, args.model, args.catalog, args.stations];
    for (input, given) in INPUTS
        .iter()
        .zip(given)
        .rev()
        .skip(asks_for_stations.into())
    {
        let found = given.map_or_else(|| folder.find(input), |file| vec![file]);
        let found = draft.paths_for_settings(&found)?;
        let choice = match &found[..] {
            [] => Err(if_absent(input.if_absent).to_owned()),
            [only] => Ok(only.as_str().into()),
            _ => Err(format!("one of {}? Set it in the file", found.join(", "))),
        };
        draft.choices.push((input.key, choice));
    }
    let lacks_catalog =
        (draft.choices.iter()).any(|(_, choice)| choice.as_ref().is_err_and(|it| it == NO_CATALOG));
    if lacks_catalog {
        draft.set("templates.promote", true);
    }
    let waveforms = match &args.waveforms[..] {
        [] => draft.paths_for_settings(folder.find_waveforms().as_slice())?,
        given => draft.paths_for_settings(given)?,
    };
    let without = match args.data_center.url {
        Some(_) => "none: the data centre supplies them",
        None if lacks_catalog => "none: `run` needs none, and `scan` can be given a path",
        None => "not found, and needed: set it in the file, or data_center.url",
    };
    draft.set_list("templates.waveforms", waveforms, without);
    let for_run = "none: set it in the file before `aftermatch run`";
    draft.set_list("source.seedlink", args.seedlink, for_run);
    let notes = data_center::add_services(args.data_center, asks_for_stations, &mut draft)?;
    draft.write(&notes)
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
    fn find(&self, kind: &Input) -> Vec<PathBuf> {
        let classify = |file: &PathBuf| {
            let is_small = file.metadata().ok()?.len() <= LARGEST_READ_BYTES;
            let by_content = INPUTS.iter().find(|input| is_small && (input.reads)(file));
            let input = by_content.or_else(|| INPUTS.iter().find(|input| input.names(file)))?;
            Some((input.key, file.clone()))
        };
        let inputs = (self.inputs)
            .get_or_init(|| self.files(&TEXT_EXTENSIONS).filter_map(classify).collect());
        let of_kind = inputs.iter().filter(|(key, _)| *key == kind.key);
        let (named, others): (Vec<_>, _) = of_kind
            .map(|(_, file)| file.clone())
            .partition(|file| kind.names(file));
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
}

fn lowercase(part: Option<&std::ffi::OsStr>) -> String {
    part.unwrap_or_default().to_string_lossy().to_lowercase()
}
