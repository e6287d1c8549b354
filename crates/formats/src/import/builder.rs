//! Collects imported templates and derives settings from them. Other programs configure each window
//! separately, while aftermatch has one setting for the whole bank, so the most common value is
//! used.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::path::Path;

use aftermatch_core::{ChannelId, KnownEvent, Phase};
use toml::Value;

use super::{Error, Imported};

/// The sample rates to choose from when the imported templates give none.
const USUAL_RATES_HZ: [f64; 5] = [50.0, 100.0, 200.0, 500.0, 1000.0];
/// The highest usable corner frequency, as a fraction of the sample rate.
const HIGHEST_CORNER: f64 = 0.4;
/// The order of aftermatch's band-pass filter.
const FILTER_ORDER: f64 = 4.0;
const USUAL_MIN_STATIONS: usize = 3;
const MAX_NAMES_LISTED: usize = 8;

/// A Butterworth filter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Filter {
    pub order: Option<f64>,
    pub low_hz: Option<f64>,
    pub high_hz: Option<f64>,
}

pub struct Window {
    pub channel: ChannelId,
    /// The phase, and the window's start and end in seconds from the pick. `None` if the window is
    /// not at a P or S pick.
    pub phase: Option<(Phase, [f64; 2])>,
    pub filter: Filter,
    pub rate_hz: Option<f64>,
}

#[derive(Default)]
pub struct ImportBuilder {
    pub imported: Imported,
    windows: Vec<Window>,
    fewest_stations: Option<usize>,
    /// Maps each message to the names of the templates, channels or values that it applies to.
    notes: BTreeMap<String, BTreeSet<String>>,
}

impl ImportBuilder {
    pub fn add(&mut self, mut event: KnownEvent, windows: Vec<Window>) {
        let stations: BTreeSet<_> = windows.iter().map(|it| &it.channel.station).collect();
        self.fewest_stations = self
            .fewest_stations
            .into_iter()
            .chain([stations.len()])
            .min();
        self.windows.extend(windows);
        // The id is written to CSV, where a row that starts with `#` would be read as a comment.
        event.id = event.id.replace(|c: char| c.is_control() || c == '#', "_");
        let events = &mut self.imported.events;
        if events.iter().all(|known| known.id != event.id) {
            events.push(event);
        }
    }

    pub fn note(&mut self, what: impl Into<String>, name: impl ToString) {
        self.notes
            .entry(what.into())
            .or_default()
            .insert(name.to_string());
    }

    pub fn finish(mut self, path: &Path) -> Result<Imported, Error> {
        let windows = std::mem::take(&mut self.windows);
        self.choose_windows(&windows);
        self.choose_band(&windows);
        let mut imported = self.imported;
        imported.channels = windows.into_iter().map(|it| it.channel).collect();
        if imported.channels.iter().all(ChannelId::is_vertical) {
            imported
                .settings
                .insert("templates.vertical_only", true.into());
        }
        if let Some(fewest) = self.fewest_stations.filter(|&n| n < USUAL_MIN_STATIONS) {
            imported
                .settings
                .insert("templates.min_stations", (fewest.max(1) as i64).into());
        }
        for (what, names) in self.notes {
            let listed: Vec<_> = names
                .iter()
                .take(MAX_NAMES_LISTED)
                .map(String::as_str)
                .collect();
            let more = match names.len() - listed.len() {
                0 => String::new(),
                more => format!(" and {more} more"),
            };
            imported.notes.push(
                format!("{what}: {}{more}", listed.join(", ")).replace(char::is_control, " "),
            );
        }
        if imported.events.is_empty() {
            let why: String = imported
                .notes
                .iter()
                .map(|note| format!("; {note}"))
                .collect();
            return Err(Error::at(path, format!("no template can be imported{why}")));
        }
        Ok(imported)
    }

    fn choose_windows(&mut self, windows: &[Window]) {
        let mut phases = Vec::new();
        for (phase, key) in [
            (Phase::P, "templates.p_window_s"),
            (Phase::S, "templates.s_window_s"),
        ] {
            let of_phase = windows
                .iter()
                .filter_map(|it| it.phase)
                .filter(|it| it.0 == phase);
            if let Some(span_s) = self.commonest(key, of_phase.map(|it| it.1)) {
                self.imported.settings.insert(key, span_s.to_vec().into());
                phases.push(phase.to_string());
            }
        }
        if !phases.is_empty() {
            self.imported
                .settings
                .insert("templates.phases", phases.into());
        }
    }

    fn choose_band(&mut self, windows: &[Window]) {
        let [rate_key, band_key] = ["processing.sample_rate_hz", "processing.bands_hz"];
        let rate_hz = self.commonest(rate_key, windows.iter().filter_map(|it| it.rate_hz));
        let top_hz = HIGHEST_CORNER * rate_hz.unwrap_or(USUAL_RATES_HZ[0]);
        let mut bands = Vec::new();
        for Window {
            filter, channel, ..
        } in windows
        {
            match filter.low_hz {
                Some(low_hz) => {
                    bands.push([low_hz, filter.high_hz.unwrap_or(top_hz.max(2.0 * low_hz))])
                }
                None => self.note(
                    "we always use a band-pass, and these had no low corner",
                    channel,
                ),
            }
            if let Some(order) = filter.order.filter(|&order| order != FILTER_ORDER) {
                self.note(format!("our filter has {FILTER_ORDER} corners, not"), order);
            }
        }
        let band = self.commonest(band_key, bands.into_iter());
        let has_room =
            |rate_hz: &f64| band.is_some_and(|[_, high_hz]| high_hz <= HIGHEST_CORNER * rate_hz);
        let rate_hz = rate_hz.or(USUAL_RATES_HZ.into_iter().find(has_room));
        let settings = &mut self.imported.settings;
        settings.extend(rate_hz.map(|rate_hz| (rate_key, Value::from(rate_hz))));
        settings.extend(band.map(|band| (band_key, Value::from(vec![band.to_vec()]))));
    }

    /// Returns the most common value, or the first of them in a tie, and adds a note listing the
    /// others.
    fn commonest<T: Copy + Debug + PartialEq>(
        &mut self,
        key: &str,
        values: impl Iterator<Item = T>,
    ) -> Option<T> {
        let mut counts: Vec<(T, usize)> = Vec::new();
        for value in values {
            match counts.iter_mut().find(|(known, _)| *known == value) {
                Some((_, count)) => *count += 1,
                None => counts.push((value, 1)),
            }
        }
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let (&(chosen, _), others) = counts.split_first()?;
        for (other, _) in others {
            self.note(
                format!("{key} is the commonest, {chosen:?}, in place of"),
                format!("{other:?}"),
            );
        }
        Some(chosen)
    }
}
