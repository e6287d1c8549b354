//! A station's clock, noise and range. Each depends on a sample's number alone, so data does not
//! depend on how it is asked for.

use std::f64::consts::SQRT_2;
use std::sync::LazyLock;

use aftermatch_core::Time;

/// Numbers the samples of one rate from 1970. Integer arithmetic keeps their times exact to the
/// nanosecond in any year, which an f64 cannot.
#[derive(Clone, Copy)]
pub struct Clock {
    rate_nanohertz: i128,
}

impl Clock {
    /// Nanoseconds times nanohertz.
    const ONE_SAMPLE: i128 = 10_i128.pow(18);

    pub fn new(rate_hz: f64) -> Self {
        Self {
            rate_nanohertz: (rate_hz * 1e9).round() as i128,
        }
    }

    /// The first sample at or after `time`.
    pub fn sample_from(self, time: Time) -> i64 {
        let position = i128::from(time.nanos()) * self.rate_nanohertz;
        (position + Self::ONE_SAMPLE - 1).div_euclid(Self::ONE_SAMPLE) as i64
    }

    pub fn time_of(self, sample: i64) -> Time {
        let nanos = (i128::from(sample) * Self::ONE_SAMPLE).div_euclid(self.rate_nanohertz);
        Time::from_nanos(nanos as i64)
    }
}

/// The `counter`th number of the SplitMix64 sequence that starts at `key` (Steele, Lea & Flood
/// 2014).
pub fn split_mix(key: u64, counter: u64) -> u64 {
    let mut bits = key.wrapping_add(counter.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// A seed of its own for each name. The standard hasher may change between Rust releases.
pub fn named_seed(seed: u64, name: &str) -> u64 {
    name.bytes()
        .fold(seed, |key, byte| split_mix(key, byte.into()))
}

const QUANTILES: usize = 4096;

/// Evenly spaced quantiles of the normal distribution, scaled to a variance of one half. The sum
/// of two is several times cheaper than Box-Muller, and has tails out to five sigma.
static HALF_NORMAL: LazyLock<[f64; QUANTILES]> = LazyLock::new(|| {
    let quantiles: [f64; QUANTILES] = std::array::from_fn(|i| {
        let erf = (2 * i + 1) as f64 / QUANTILES as f64 - 1.0;
        let mut bracket = [-4.0, 4.0];
        for _ in 0..24 {
            let middle = (bracket[0] + bracket[1]) / 2.0;
            bracket[usize::from(libm::erf(middle) > erf)] = middle;
        }
        (bracket[0] + bracket[1]) / 2.0
    });
    let rms = (quantiles.iter().map(|q| q * q).sum::<f64>() / QUANTILES as f64).sqrt();
    quantiles.map(|q| q / (rms * SQRT_2))
});

/// Adds white Gaussian noise to `samples`, which start at number `first`, and makes 24-bit counts
/// of them.
pub fn digitise(samples: &mut [f64], first: i64, noise_seed: u64, noise_counts: f64) {
    const FULL_SCALE: f64 = (1 << 23) as f64;
    let half_normal = &*HALF_NORMAL;
    for (number, sample) in (first..).zip(samples) {
        let bits = split_mix(noise_seed, number as u64);
        let noise =
            half_normal[bits as usize % QUANTILES] + half_normal[(bits >> 32) as usize % QUANTILES];
        *sample = (*sample + noise * noise_counts)
            .round()
            .clamp(-FULL_SCALE, FULL_SCALE - 1.0);
    }
}
