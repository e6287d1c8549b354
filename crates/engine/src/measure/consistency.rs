//! Whether an association's arrivals, and the stations without one, fit a single earthquake near
//! its template.

use super::magnitude::Amplitudes;
use super::{Correlogram, Samples};
use crate::detect::DetectorConfig;
use crate::signal::median;

/// A station without an arrival does not count against an event if its correlation has a peak this
/// many standard deviations high where the origin predicts it. Noise does that one time in fifteen.
const SHOWN_SIGMAS: f64 = 2.5;

/// The Sakhalin study's test: an arrival whose relative magnitude is far from the network's belongs
/// to something else, and is dropped. Returns the network's, or `None` if too few are left.
pub fn drop_outliers(
    traces: &mut [Option<Correlogram<'_>>],
    data: &impl Samples,
    config: &DetectorConfig,
) -> Option<f64> {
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
    (traces.iter().flatten().count() >= settings.min_phases).then_some(network)
}

/// Whether more virtual stations have an arrival than lack one that they should have had.
/// `silent` has those without an
/// arrival, at the times that the origin predicts, and `network_size` is the dRM of the `arrivals`.
///
/// Other earthquakes give arrivals everywhere, and any four of them fit some node. What gives such
/// a hypothesis away is the stations that are quiet enough to have shown it, and do not.
pub fn is_borne_out(
    arrivals: usize,
    network_size: f64,
    silent: &[Correlogram<'_>],
    data: &impl Samples,
    config: &DetectorConfig,
) -> bool {
    // In a window louder than this, something else may cover the event.
    let covered = network_size + config.settings.association.magnitude_tolerance / 2.0;
    let lacks_arrival = |trace: &&Correlogram<'_>| {
        let band = trace.hit.band;
        let sigma = trace
            .variance_beside_hit(&config.local_noise_lags(band))
            .sqrt();
        let radius = config.half_period(band).min(config.resolution(band)) as usize;
        trace.largest_near_hit(radius) < SHOWN_SIGMAS * sigma
            && size(trace, data).is_some_and(|size| size < covered)
    };
    arrivals > silent.iter().filter(lacks_arrival).count()
}

/// The dRM of a virtual station's window at its hit, noise included.
fn size(trace: &Correlogram<'_>, data: &impl Samples) -> Option<f64> {
    let windows: Vec<_> = Amplitudes::of(trace, trace.hit.start as f64, data).collect();
    let mean = windows.iter().map(|it| it.log_rms_ratio).sum::<f64>() / windows.len() as f64;
    mean.is_finite().then_some(mean)
}
