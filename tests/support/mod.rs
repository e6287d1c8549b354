//! Runs the real binary as a user would, on loopback.

mod catalog;
mod process;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub use catalog::{Follower, difference, mirror, seconds};
pub use process::Process;

/// Only a hang, on the slowest machine, takes this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Tries until it succeeds, or fails with the last error.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// A path inside the reference data, which the `#[ignore]`d tests need.
pub fn reference(path: &str) -> PathBuf {
    let root = std::env::var_os("AFTERMATCH_REFERENCE_DATA")
        .expect("AFTERMATCH_REFERENCE_DATA must name the reference data folder");
    std::path::absolute(root).unwrap().join(path)
}

/// What a command that has ended printed.
pub struct Output {
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn json_lines(&self) -> Vec<Value> {
        let lines = self.stdout.lines();
        lines.map(|it| serde_json::from_str(it).unwrap()).collect()
    }
}

/// A temporary folder in which commands run. Their arguments are given as one text, split at spaces.
pub struct Folder {
    folder: TempDir,
    /// The settings file, if it is not the folder's own.
    settings: Option<PathBuf>,
}

impl Folder {
    pub fn empty() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            settings: None,
        }
    }

    /// Holds a data set made by `simulate` with these options.
    pub fn simulated(options: &str) -> Self {
        let folder = Self::empty();
        folder.run(&format!("simulate . {options}"));
        folder
    }

    /// Its commands use a settings file elsewhere, so each must be given `--data-dir`.
    pub fn with_settings(file: PathBuf) -> Self {
        Self {
            settings: Some(file),
            ..Self::empty()
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.binary(arguments.split_whitespace());
        if let Some(file) = &self.settings {
            command.arg("-c").arg(file);
        }
        command
    }

    fn binary(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_aftermatch"));
        command.args(arguments).current_dir(&self.folder);
        command.env_remove("RUST_LOG");
        command
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Output {
        self.exits(0, arguments)
    }

    #[track_caller]
    pub fn exits(&self, status: i32, arguments: &str) -> Output {
        Process::spawn(self.command(arguments)).exits(status)
    }

    /// Starts a command that goes on until it is stopped.
    pub fn start(&self, arguments: &str) -> Process {
        Process::spawn(self.command(arguments))
    }

    /// Starts `replay` on a free port.
    pub fn replay(&self, waveforms: impl AsRef<Path>, speed: u32) -> Process {
        let mut command = self.binary(["replay", "--listen", "127.0.0.1:0", "--speed"]);
        command.arg(speed.to_string()).arg(waveforms.as_ref());
        Process::spawn(command)
    }

    /// Starts `run` on a free port, with `servers` as its sources.
    pub fn monitor(&self, servers: &[&Process], options: &str) -> Process {
        let servers: Vec<_> = servers.iter().map(|server| server.address()).collect();
        let servers = serde_json::to_string(&servers).unwrap();
        self.start(&format!(
            "run --set source.seedlink={servers} --set http.listen=127.0.0.1:0 {options}"
        ))
    }
}
