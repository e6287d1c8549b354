//! Whether the amplitudes of an association's arrivals fit one earthquake near its template.

use super::magnitude::{Amplitudes, Relative, relative};
use super::{Correlogram, Samples};
use crate::detect::DetectorConfig;
use crate::signal::median;

/// The Sakhalin study's test: an arrival whose relative magnitude is far from the network's
/// belongs to something else. `None` if too few are left.
pub fn drop_outliers(
    traces: &mut [Option<Correlogram<'_>>],
    data: &impl Samples,
    config: &DetectorConfig,
) -> Option<()> {
    let settings = &config.settings.association;
    let sizes: Vec<_> = traces
        .iter()
        .map(|trace| size(trace.as_ref()?, data))
        .collect();
    let network = median(sizes.iter().flatten().copied().collect())?;
    for (trace, size) in traces.iter_mut().zip(sizes) {
        trace.take_if(|_| {
            size.is_none_or(|size| (size - network).abs() > settings.magnitude_tolerance)
        });
    }
    (traces.iter().flatten().count() >= settings.min_phases).then_some(())
}

/// How many of the `silent` virtual stations, which have no arrival, should have had one: the event
/// is clear where it was picked, and nothing louder covers its window here.
///
/// A remote earthquake that resembles the template gives arrivals everywhere, and any four of them
/// fit some node. The other stations are what gives it away.
pub fn missing_arrivals(
    silent: &[Correlogram<'_>],
    event: &Relative,
    data: &impl Samples,
    config: &DetectorConfig,
) -> usize {
    let Some(network) = event.by_rms.filter(|_| !event.noise_limited) else {
        return 0;
    };
    // A wave that far above the rest of its window would correlate.
    let covered = network + config.settings.association.magnitude_tolerance / 2.0;
    silent
        .iter()
        .filter_map(|trace| size(trace, data))
        .filter(|&size| size < covered)
        .count()
}

/// The dRM of a virtual station's window at its hit.
fn size(trace: &Correlogram<'_>, data: &impl Samples) -> Option<f64> {
    relative(&Amplitudes::of(trace, trace.hit.start as f64, data).collect::<Vec<_>>()).by_rms
}
