//! Master selection, as in the Sakhalin study: the best templates are clear, and resemble many
//! other earthquakes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use crate::correlate::{Correlator, Spectra, Term};
use crate::relocate::neighbours;
use crate::templates::{Template, VirtualStation};

/// The nearest templates with which each is compared.
const NEIGHBOURS: usize = 48;
/// A station may shift by this share of the longest window, which is 0.5 s in 4.
const SHIFT_SHARE: usize = 8;
/// One channel's perfect match; a station's all fit in an i16.
const UNIT: f32 = 4000.0;

/// How similar and how near a template must be to another to represent it.
#[derive(Clone, Copy)]
pub struct Likeness {
    pub min_cc: f64,
    pub radius_km: f64,
}

/// For each template, the others that it represents.
pub fn represented(
    templates: &[Template],
    Likeness { min_cc, radius_km }: Likeness,
) -> Vec<Vec<usize>> {
    let places: Vec<_> = templates
        .iter()
        .map(|template| template.event.position)
        .enumerate()
        .collect();
    let mut pairs = neighbours::pairs(&places, NEIGHBOURS, radius_km);
    pairs.sort_unstable();
    let links: Vec<[usize; 2]> = (pairs.par_chunk_by(|a, b| a[0] == b[0]))
        .flat_map_iter(|pairs| {
            let (target, mut correlator) =
                (Target::new(&templates[pairs[0][0]]), Correlator::default());
            let similar = pairs.iter().filter_map(|&[a, b]| {
                let (sum, windows) = target.best_sum(&templates[b], &mut correlator);
                // A template with few stations does not stand for one that has many more.
                let stands_for = |other: usize| {
                    sum >= min_cc * windows.max(templates[other].windows().count() / 2) as f64
                };
                (windows > 0).then(|| {
                    [
                        stands_for(b).then_some([a, b]),
                        stands_for(a).then_some([b, a]),
                    ]
                })
            });
            similar.flatten().flatten().collect::<Vec<_>>()
        })
        .collect();
    let mut represented = vec![Vec::new(); templates.len()];
    links
        .into_iter()
        .for_each(|[master, other]| represented[master].push(other));
    represented
}

/// Chooses a few templates that together represent all (greedy set cover). Each choice is the
/// template that covers the most that are still uncovered, and ties go to the best SNR. A template
/// that no other represents is always kept.
pub fn thin(represented: &[Vec<usize>], snr: &[f64]) -> Vec<usize> {
    let mut covered = vec![false; represented.len()];
    let with_itself = |master: usize| represented[master].iter().copied().chain([master]);
    // The bits of a positive float order as the float does.
    let entry = |master: usize, gain: usize| (gain, snr[master].to_bits(), Reverse(master));
    let mut queue: BinaryHeap<_> = (0..snr.len())
        .map(|i| entry(i, with_itself(i).count()))
        .collect();
    let mut kept = Vec::new();
    // The number that a template would newly cover only falls, so an entry whose count is still
    // correct at the top of the queue is the best.
    while let Some((promised, _, Reverse(master))) = queue.pop() {
        match with_itself(master).filter(|&other| !covered[other]).count() {
            0 => {}
            gain if gain < promised => queue.push(entry(master, gain)),
            _ => {
                with_itself(master).for_each(|other| covered[other] = true);
                kept.push(master);
            }
        }
    }
    kept
}

/// A template's first band, prepared as the data with which other templates are correlated.
struct Target<'a> {
    stations: Vec<(&'a VirtualStation, Vec<Spectra>)>,
}

impl<'a> Target<'a> {
    fn new(template: &'a Template) -> Self {
        let prepare = |station: &'a VirtualStation| {
            let spectra = station.windows.iter().map(|window| {
                let (padded, pad) = (window.waves[0].padded_counts(), window.waves[0].pad());
                let unused = pad - pad / SHIFT_SHARE;
                Spectra::new(&padded[unused..padded.len() - unused], station.len)
            });
            (station, spectra.collect())
        };
        Self {
            stations: template.stations.iter().map(prepare).collect(),
        }
    }

    /// The summed correlation of the windows in common, each station at its own best shift, and
    /// their number.
    fn best_sum(&self, other: &Template, correlator: &mut Correlator) -> (f64, usize) {
        let (mut sum, mut windows, mut trace) = (0.0, 0, Vec::new());
        for (station, spectra) in &self.stations {
            let same = other
                .stations
                .iter()
                .filter(|s| (s.station, s.phase) == (station.station, station.phase));
            let terms = same.flat_map(|same| &same.windows).filter_map(|window| {
                let data = &spectra[station
                    .windows
                    .iter()
                    .position(|w| w.channel == window.channel)?];
                windows += 1;
                let wave = &window.waves[0];
                Some(Term {
                    data,
                    template: wave.window(),
                    gain: UNIT / wave.norm(),
                })
            });
            trace.clear();
            correlator.sum(terms, &mut trace);
            sum += f64::from(trace.iter().copied().max().unwrap_or(0)) / f64::from(UNIT);
        }
        (sum, windows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Quake, Scenario};
    use aftermatch_core::Offset;

    #[test]
    fn a_cluster_thins_to_its_clearest_template_and_an_outlier_keeps_its_own() {
        let scenario = Scenario::local(1);
        let quakes = [
            (0.0, 1.5),
            (0.05, 2.5),
            (0.1, 1.5),
            (0.15, 1.5),
            (1.9, 1.5),
            (9.0, 1.5),
        ];
        let recordings = quakes.iter().zip(0..).map(|(&(east_km, magnitude), i)| {
            let quake = Quake::at(
                100.0 * f64::from(i),
                Offset::new(east_km, 0.0, 0.0),
                magnitude,
            );
            scenario.recording(&quake, &i.to_string())
        });
        let bank = scenario
            .bank(recordings, &Default::default(), &Default::default())
            .templates;
        let represented = represented(
            &bank,
            Likeness {
                min_cc: 0.7,
                radius_km: 2.0,
            },
        );
        assert_eq!(
            represented.iter().map(Vec::len).collect::<Vec<_>>(),
            [3, 3, 3, 3, 0, 0]
        );
        let snr: Vec<f64> = bank.iter().map(|template| template.summary().snr).collect();
        let mut kept = thin(&represented, &snr);
        kept.sort_unstable();
        assert_eq!(kept, [1, 4, 5]);
    }
}
