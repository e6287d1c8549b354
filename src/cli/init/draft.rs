//! A settings file, and the inputs that go with it, before they are written.

use std::fs::{self, File};
use std::io::{self, Write, stdout};
use std::path::{Path, PathBuf, absolute};

use anyhow::{Context, Result, ensure};
use toml::Value;

use crate::config::{self, Settings};

pub const NEEDED: &str = "not found, and needed: set it in the file";

pub struct Draft {
    /// The settings file, as the user named it.
    name: PathBuf,
    pub folder: PathBuf,
    /// Each dotted key with its value, or with the message to print because it has none.
    pub choices: Vec<(&'static str, Result<Value, String>)>,
    files: Vec<(PathBuf, String)>,
}

impl Draft {
    pub fn new(name: PathBuf) -> Result<Self> {
        let folder = absolute(&name)?.with_file_name("");
        Ok(Self {
            name,
            folder,
            choices: Vec::new(),
            files: Vec::new(),
        })
    }

    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.choices.push((key, Ok(value.into())));
    }

    pub fn set_list(&mut self, key: &'static str, items: Vec<String>, if_empty: &str) {
        match items.is_empty() {
            true => self.choices.push((key, Err(if_empty.to_owned()))),
            false => self.set(key, items),
        }
    }

    /// Sets `key` to a new file beside the settings.
    pub fn attach(&mut self, key: &'static str, name: &str, text: String) {
        self.set(key, name);
        self.files.push((self.name.with_file_name(name), text));
    }

    /// Paths as the settings file should have them: relative if they lie in its folder.
    pub fn paths_for_settings(&self, paths: &[PathBuf]) -> Result<Vec<String>> {
        let paths_for_settings = |path: &PathBuf| {
            let name = path.display();
            ensure!(path.exists(), "{name} does not exist; check the path");
            let whole = absolute(path)?;
            match whole.strip_prefix(&self.folder).unwrap_or(&whole).to_str() {
                Some("") => Ok(".".to_owned()),
                text => (text.map(str::to_owned))
                    .with_context(|| format!("{name} is not UTF-8, as TOML must be; rename it")),
            }
        };
        paths.iter().map(paths_for_settings).collect()
    }

    pub fn check(&self) -> Result<Settings, config::Error> {
        Settings::parse(&self.text(), &self.name.display().to_string(), &[])
    }

    /// The example file, with the chosen values in place of its own.
    fn text(&self) -> String {
        let (mut text, mut table) = (String::new(), "");
        for line in config::EXAMPLE.lines() {
            table = line
                .strip_prefix('[')
                .map_or(table, |it| it.trim_end_matches(']'));
            let key = line
                .strip_prefix('#')
                .and_then(|it| it.split_once(" = "))
                .unwrap_or_default()
                .0;
            text += &match self
                .choices
                .iter()
                .find(|(dotted, _)| dotted.rsplit_once('.') == Some((table, key)))
            {
                Some((_, Ok(value))) => format!("{key} = {value}\n"),
                _ => format!("{line}\n"),
            };
        }
        text
    }

    /// Writes every file or none, overwrites nothing, and prints what was chosen.
    pub fn write(mut self, notes: &[String]) -> Result<()> {
        self.check()?;
        self.files.push((self.name.clone(), self.text()));
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("cannot create {}", self.folder.display()))?;
        let mut made = Vec::new();
        for (path, text) in &self.files {
            let file = File::create_new(path).inspect(|_| made.push(path));
            if let Err(error) = file.and_then(|mut file| file.write_all(text.as_bytes())) {
                made.iter().for_each(|path| drop(fs::remove_file(path)));
                return Err(error).context(format!(
                    "cannot write {}, so nothing was written",
                    path.display()
                ));
            }
        }
        Ok(self.report(notes)?)
    }

    fn report(&self, notes: &[String]) -> io::Result<()> {
        let (mut out, name) = (stdout().lock(), self.name.display());
        writeln!(out, "Wrote {name}:")?;
        for (key, choice) in &self.choices {
            let said = choice.as_ref().map_or_else(String::clone, Value::to_string);
            writeln!(out, "  {key:<26} {said}")?;
        }
        if !notes.is_empty() {
            writeln!(out, "\nNotes:\n  - {}", notes.join("\n  - "))?;
        }
        let option = match self.name == Path::new("monitor.toml") {
            true => String::new(),
            false => format!(" -c {name}"),
        };
        let has_waveforms = self
            .choices
            .iter()
            .any(|(key, it)| *key == "templates.waveforms" && it.is_ok());
        writeln!(out, "\nNext:")?;
        for (command, purpose) in [
            ("check", "says what would be monitored, and what is wrong"),
            ("scan", "searches the waveforms"),
            ("run", "monitors live"),
        ] {
            if command != "scan" || has_waveforms {
                writeln!(out, "  aftermatch {command:<5}{option}   # {purpose}")?;
            }
        }
        Ok(())
    }
}
