//! Relocation of simulated and real earthquakes.

mod reference;
mod simulated;

use aftermatch_core::{Network, Offset, Recording};
use aftermatch_formats::text::{read_catalog, read_picks, read_stations, read_velocity_model};
use aftermatch_formats::waveform::Archive;
use rayon::prelude::*;

use super::{Excerpt, Outcome, RelocationSettings, Relocator};
use crate::signal::{Preprocessor, ProcessingSettings};
use crate::simulate::{Quake, Scenario};
use crate::templates::{Cutter, TemplateSettings};

/// Recordings, with all that is needed to relocate them.
#[derive(Default)]
pub struct Survey {
    pub settings: RelocationSettings,
    pub templates: TemplateSettings,
    pub processing: ProcessingSettings,
    pub network: Network,
    pub recordings: Vec<Recording>,
}

impl Survey {
    /// The scenario's quakes, each named by its number, with true origins and picks.
    pub fn of(scenario: &Scenario) -> Self {
        let quakes = scenario.quakes.par_iter().enumerate();
        Self {
            network: Network {
                inventory: scenario.inventory(),
                model: scenario.model.clone(),
                ..Network::default()
            },
            recordings: (quakes.map(|(i, quake)| scenario.recording(quake, &i.to_string())))
                .collect(),
            ..Self::default()
        }
    }

    pub fn ncsn() -> Self {
        let mut survey = Self::default();
        survey.network.model = read_velocity_model(&path("ncsn-repeaters", "model.csv")).unwrap();
        survey.read("ncsn-repeaters", "stations.xml", [1.0, 20.0])
    }

    fn read(mut self, set: &str, stations: &str, band_hz: [f64; 2]) -> Self {
        (self.processing.sample_rate_hz, self.processing.bands_hz) = (100.0, vec![band_hz]);
        self.network.inventory = read_stations(&path(set, stations)).unwrap();
        let archive = Archive::open(&[path(set, "waveforms")]).unwrap();
        let preprocessor = Preprocessor::new(&self.processing);
        let cutter = Cutter::new(
            &self.templates,
            &preprocessor,
            &self.network,
            &archive.channels(),
        );
        let picks = read_picks(&path(set, "picks.csv")).unwrap();
        for mut event in read_catalog(&path(set, "catalog.csv")).unwrap().events {
            let own = picks.iter().filter(|(id, _)| *id == event.id);
            event.picks = own.map(|(_, pick)| pick.clone()).collect();
            let read = |id: &_, span: std::ops::Range<_>| archive.read(id, span.start, span.end);
            (self.recordings).push(cutter.cut(&event, read, &mut Vec::new()).unwrap());
        }
        self
    }

    /// Spoils the catalogue's places by Gaussian errors of `sigma_km` on each axis, and its times
    /// by 0.1 s for each of those kilometres.
    pub fn mislocate(&mut self, sigma_km: Offset) {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut normal = || (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
        for Recording { event, .. } in &mut self.recordings {
            event.position = event.position.moved(sigma_km.map(|km| km * normal()));
            event.time = event.time.plus_seconds(0.1 * sigma_km.x * normal());
        }
    }

    pub fn relocator(&self) -> Relocator<'_> {
        Relocator::new(
            &self.settings,
            &self.templates,
            &self.processing,
            &self.network,
        )
    }

    pub fn excerpts(&self) -> Vec<Excerpt> {
        let relocator = self.relocator();
        (self.recordings.par_iter().map(|r| relocator.excerpt(r))).collect()
    }

    pub fn relocate(&self) -> Vec<Outcome> {
        self.relocator().relocate(&self.excerpts())
    }
}

/// Quakes of one magnitude, a minute apart, at these offsets from the centre.
pub fn quakes(offsets: &[[f64; 3]], magnitude: f64) -> Vec<Quake> {
    let quake = |(i, &at): (usize, &[f64; 3])| Quake::at(60.0 * i as f64, at.into(), magnitude);
    offsets.iter().enumerate().map(quake).collect()
}

fn path(set: &str, file: &str) -> std::path::PathBuf {
    aftermatch_core::testing::reference(&format!("data/{set}/{file}"))
}
