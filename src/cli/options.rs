//! The options of every command that needs settings.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::config::{self, Settings};

const USUAL_FILE: &str = "monitor.toml";

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The settings file
    #[arg(
        short,
        long,
        value_name = "FILE",
        default_value = USUAL_FILE,
        global = true
    )]
    config: PathBuf,
    /// Where templates and events are stored, in place of the file's data_dir
    #[arg(long, value_name = "DIR", global = true)]
    data_dir: Option<PathBuf>,
    /// Change one setting; VALUE is TOML. May be repeated
    #[arg(long, value_name = "SECTION.KEY=VALUE", global = true)]
    set: Vec<String>,
}

impl Options {
    /// Loads the settings, and starts the compute threads that they ask for.
    pub fn load(self) -> Result<Settings> {
        start_threads(self.read()?)
    }

    pub fn file(&self) -> &Path {
        &self.config
    }

    /// The settings as the file now has them.
    pub fn read(&self) -> Result<Settings, config::Error> {
        Ok(self.with_data_dir(Settings::load(&self.config, &self.set)?))
    }

    /// As [`Self::load`], but with the defaults if no file is named and the usual one is absent.
    pub fn load_or_default(self) -> Result<Settings> {
        if self.config != Path::new(USUAL_FILE) || self.config.exists() {
            return self.load();
        }
        let settings = Settings::parse("", "the default settings", &self.set)?;
        start_threads(self.with_data_dir(settings))
    }

    fn with_data_dir(&self, mut settings: Settings) -> Settings {
        settings.data_dir = self.data_dir.clone().unwrap_or(settings.data_dir);
        settings
    }
}

fn start_threads(settings: Settings) -> Result<Settings> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(settings.processing.threads.unwrap_or(0))
        .thread_name(|number| format!("compute-{number}"))
        .build_global()?;
    Ok(settings)
}
