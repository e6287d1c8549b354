//! Reads the files that the settings name.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use aftermatch_core::{Inventory, Network, VelocityModel};
use aftermatch_formats::text::{
    Catalog, read_catalog, read_picks, read_stations, read_velocity_model,
};
use aftermatch_formats::waveform::Archive;
use anyhow::{Result, bail};
use tracing::warn;

use crate::config::{Error, Settings};

pub fn inventory(Settings { network, .. }: &Settings) -> Result<Inventory> {
    let missing = || Error::missing("network.stations", "a StationXML, FDSN text or CSV file");
    Ok(read_stations(
        network.stations.as_ref().ok_or_else(missing)?,
    )?)
}

pub fn network(settings: &Settings) -> Result<Network> {
    let network = &settings.network;
    Ok(Network {
        inventory: inventory(settings)?,
        model: match &network.velocity_model {
            Some(file) => read_velocity_model(file)?,
            None => VelocityModel::default(),
        },
        aliases: network.aliases.clone(),
    })
}

/// The catalogue, with the picks file's picks ahead of its own. Without one, it is empty.
pub fn catalog(Settings { templates, .. }: &Settings) -> Result<Catalog> {
    let Some(file) = &templates.catalog else {
        return Ok(Catalog::default());
    };
    let mut catalog = read_catalog(file)?;
    let Some(file) = &templates.picks else {
        return Ok(catalog);
    };
    let mut picks: HashMap<String, Vec<_>> = HashMap::new();
    for (id, pick) in read_picks(file)? {
        picks.entry(id).or_default().push(pick);
    }
    for event in &mut catalog.events {
        event
            .picks
            .splice(..0, picks.remove(&event.id).unwrap_or_default());
    }
    if let Some(id) = picks.keys().min() {
        let (file, count) = (file.display(), picks.len());
        warn!("{file}: {count} event ids, such as {id:?}, are not in the catalogue");
    }
    Ok(catalog)
}

/// The ids in a file of masters, which must all be `known`.
pub fn masters(file: &Path, known: &HashSet<String>) -> Result<HashSet<String>> {
    let ids: HashSet<_> = read_catalog(file)?
        .events
        .into_iter()
        .map(|event| event.id)
        .collect();
    match ids.difference(known).min() {
        Some(id) => bail!(
            "{}: the master {id:?} is not in templates.catalog",
            file.display()
        ),
        None => Ok(ids),
    }
}

pub fn waveforms(Settings { templates, .. }: &Settings) -> Result<Archive> {
    if templates.waveforms.is_empty() {
        let what = "the miniSEED or SAC files or folders from which templates are cut, \
                    unless data_center.url supplies them";
        return Err(Error::missing("templates.waveforms", what).into());
    }
    Ok(Archive::open(&templates.waveforms)?)
}
