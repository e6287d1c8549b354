//! Reads the file, applies `--set`, and explains what is wrong.

use std::collections::BTreeSet;
use std::path::Path;

use aftermatch_formats::text::read_text;
use serde_json::Value as Json;
use toml::{Table, Value};

use super::{Error, Settings};

impl Settings {
    /// Each of `overrides` is `section.key=VALUE`. Paths become relative to the file's folder.
    pub fn load(file: &Path, overrides: &[String]) -> Result<Self, Error> {
        let text = read_text(file).map_err(|error| {
            let advice = "; name a settings file with -c, or write one with `aftermatch init`";
            Error(format!(
                "{error}{}",
                if file.exists() { "" } else { advice }
            ))
        })?;
        let mut settings = Self::parse(&text, &file.display().to_string(), overrides)?;
        let folder = file.parent().unwrap_or(Path::new(""));
        settings
            .paths_mut()
            .for_each(|path| *path = folder.join(&path));
        Ok(settings)
    }

    /// Parses and validates settings. `name` is the file name that error messages show.
    pub fn parse(text: &str, name: &str, overrides: &[String]) -> Result<Self, Error> {
        let at_line =
            |error: &toml::de::Error| match error.span().and_then(|span| text.get(..span.start)) {
                Some(before) => format!("{name}: line {}", before.matches('\n').count() + 1),
                None => name.to_owned(),
            };
        let mut table: Table = toml::from_str(text)
            .map_err(|error| Error(format!("{}: {}", at_line(&error), syntax_advice(&error))))?;
        let mut settings: Self = toml::from_str(text)
            .map_err(|error| Error(format!("{}: {}", at_line(&error), explain(&table, &error))))?;
        for assignment in overrides {
            // The value may be a secret.
            let key = assignment.split('=').next().unwrap_or_default();
            let refuse = |cause: String| Error(format!("--set {key}: {cause}"));
            assign(&mut table, assignment).map_err(refuse)?;
            settings = table
                .clone()
                .try_into()
                .map_err(|error| refuse(explain(&table, &error)))?;
        }
        settings
            .validate()
            .map_err(|cause| Error(format!("{name}: {cause}")))?;
        Ok(settings)
    }

    /// The keys whose values differ in `other`.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let [ours, theirs] = [self, other].map(|it| serde_json::to_value(it).unwrap_or_default());
        let mut keys = differing_keys(
            &ours,
            &theirs,
            &serde_json::to_value(Self::default()).unwrap_or_default(),
        );
        // Secrets are hidden when they are serialised.
        if keys.is_empty() && self != other {
            keys.push("a password or token".to_owned());
        }
        keys
    }
}

/// The dotted names of the values that differ, entering only the tables that `known` has.
fn differing_keys(ours: &Json, theirs: &Json, known: &Json) -> Vec<String> {
    let tables = [ours, theirs].into_iter().filter_map(Json::as_object);
    let keys: BTreeSet<_> = tables.flat_map(|table| table.keys()).collect();
    let names = |key: &String| match known[key].as_object() {
        Some(table) if !table.is_empty() => {
            let inner = differing_keys(&ours[key], &theirs[key], &known[key]).into_iter();
            inner.map(|rest| format!("{key}.{rest}")).collect()
        }
        _ => vec![key.clone()],
    };
    keys.into_iter()
        .filter(|&key| ours[key] != theirs[key])
        .flat_map(names)
        .collect()
}

fn assign(table: &mut Table, assignment: &str) -> Result<(), String> {
    let (key, value) = assignment
        .split_once('=')
        .ok_or("write it as section.key=VALUE")?;
    // A shell strips the quotes of `key="text"`, so a bare word is taken as text.
    let is_bare = value.parse::<Value>().is_err() && !value.starts_with(['[', '{', '"', '\'']);
    let value = if is_bare {
        Value::from(value).to_string()
    } else {
        value.to_owned()
    };
    let new = toml::from_str(&format!("{key} = {value}")).map_err(|error| syntax_advice(&error))?;
    merge(table, new);
    Ok(())
}

fn merge(into: &mut Table, new: Table) {
    for (key, value) in new {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (_, value) => _ = into.insert(key, value),
        }
    }
}

fn syntax_advice(error: &toml::de::Error) -> String {
    format!(
        "{}; in TOML, text takes quotes ('single' ones if it has a backslash), and numbers a \
         decimal point",
        error.message().trim_end()
    )
}

/// Names the key at fault and, for an unknown one, the nearest that is known.
fn explain(table: &Table, error: &toml::de::Error) -> String {
    let known = serde_json::to_value(Settings::default()).unwrap_or_default();
    let mut given = Vec::new();
    flatten(table, &known, &[], &mut given);
    let rejection = |(path, value): &(Vec<String>, Value)| {
        let alone = path.iter().rev().fold(value.clone(), |inner, key| {
            Value::Table(Table::from_iter([(key.clone(), inner)]))
        });
        Some((path.join("."), alone.try_into::<Settings>().err()?))
    };
    let rejections: Vec<_> = given.iter().filter_map(rejection).collect();
    match rejections
        .into_iter()
        .find(|(_, rejection)| rejection.message() == error.message())
    {
        Some((key, _)) if error.message().starts_with("unknown field") => {
            format!(
                "unknown key `{key}`; the nearest known one is `{}`",
                nearest(&key, &known)
            )
        }
        Some((key, _)) => format!("{key}: {}", error.message()),
        None => error.message().to_owned(),
    }
}

/// Lists every value in `table` with its path, entering only the tables that `known` has.
fn flatten(table: &Table, known: &Json, path: &[String], out: &mut Vec<(Vec<String>, Value)>) {
    for (key, value) in table {
        let path = [path, std::slice::from_ref(key)].concat();
        match value {
            Value::Table(inner) if known[key].is_object() => {
                flatten(inner, &known[key], &path, out)
            }
            _ => out.push((path, value.clone())),
        }
    }
}

/// The known key most similar to `key`. Its last part has the most weight, so that a key in the
/// wrong table is found.
fn nearest(key: &str, known: &Json) -> String {
    let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_lowercase();
    let similarity = |other: &str| {
        strsim::jaro_winkler(&last(key), &last(other))
            + 0.2 * strsim::normalized_levenshtein(&key.to_lowercase(), other)
    };
    let keys = known_keys(known).into_iter();
    keys.max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
        .unwrap_or_default()
}

/// The dotted name of every table and key.
pub(super) fn known_keys(known: &Json) -> Vec<String> {
    let entries = known.as_object().into_iter().flatten();
    entries
        .flat_map(|(key, inner)| {
            let inner = known_keys(inner)
                .into_iter()
                .map(move |rest| format!("{key}.{rest}"));
            inner.chain([key.clone()])
        })
        .collect()
}
