//! The inverse transforms of a long step, one block in each lane of a vector.
//!
//! A library transform spends much of its time moving values between lanes. With a block in each
//! lane nothing moves: every operation is a whole vector, the template and the twiddle factors
//! are the same in all lanes, and the product with the template and the scaling of the result
//! join the first and the last pass.
//!
//! It is a decimation-in-time transform: a first pass of radix 2, 4 or 8 over bins that are stored
//! in digit-reversed order, and then passes of radix 8.

use std::f32::consts::FRAC_1_SQRT_2;
use std::f64::consts::TAU;

use pulp::{Simd, WithSimd};
use rustfft::num_complex::Complex32;

/// Whether it is used for transforms of this length. Longer ones outgrow the cache.
pub fn supports(len: usize) -> bool {
    len.is_power_of_two() && (128..=4096).contains(&len)
}

/// Numbers aligned for any vector, since a load across two cache lines costs twice as much.
#[derive(Default)]
pub struct Aligned {
    values: Vec<f32>,
    len: usize,
}

impl Aligned {
    const SLACK: usize = 16;

    /// The contents are left as they were, or zero where it has grown.
    pub fn resize(&mut self, len: usize) {
        self.values
            .resize(self.values.len().max(len + Self::SLACK), 0.0);
        self.len = len;
    }

    fn start(&self) -> usize {
        (self.values.as_ptr().addr() / size_of::<f32>()).wrapping_neg() % Self::SLACK
    }

    pub fn get(&self) -> &[f32] {
        &self.values[self.start()..][..self.len]
    }

    pub fn get_mut(&mut self) -> &mut [f32] {
        let start = self.start();
        &mut self.values[start..][..self.len]
    }
}

pub struct Plan {
    first_radix: usize,
    /// The bin that belongs at each position.
    pub bins: Vec<u16>,
    /// For each pass of radix 8, and each place in its sub-transforms: seven twiddle factors.
    twiddles: Vec<Vec<[Complex32; 7]>>,
}

impl Plan {
    /// For a length that it [`supports`].
    pub fn new(len: usize) -> Self {
        let passes = (len.ilog2() - 1) / 3;
        let first_radix = len >> (3 * passes);
        let mut bins: Vec<u16> = (0..first_radix as u16).collect();
        let mut twiddles = Vec::new();
        for _ in 0..passes {
            let turn = |steps: usize| {
                let (sin, cos) = (TAU * steps as f64 / (8 * bins.len()) as f64).sin_cos();
                Complex32::new(cos as f32, sin as f32)
            };
            let at = |place: usize| std::array::from_fn(|branch| turn(place * (branch + 1)));
            twiddles.push((0..bins.len()).map(at).collect());
            bins = (0..8)
                .flat_map(|branch| bins.iter().map(move |bin| 8 * bin + branch))
                .collect();
        }
        Self {
            first_radix,
            bins,
            twiddles,
        }
    }
}

/// Adds `scale * IFFT(data * conj(template))` to `sums`, for as many lags as they have. All but
/// the template hold a vector of real parts and then one of imaginary parts for each position.
pub struct Job<'a> {
    pub plan: &'a Plan,
    pub template: &'a [Complex32],
    pub data: &'a [f32],
    pub scale: &'a [f32],
    pub sums: &'a mut [f32],
    /// What `sums` holds is to be ignored.
    pub overwrite: bool,
    pub work: &'a mut [f32],
}

/// A complex number in each lane.
type Wide<S> = [<S as Simd>::f32s; 2];

impl WithSimd for Job<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { plan, template, .. } = self;
        let data: &[Wide<S>] = S::as_simd_f32s(self.data).0.as_chunks().0;
        let scale: &[Wide<S>] = S::as_simd_f32s(self.scale).0.as_chunks().0;
        let sums: &mut [Wide<S>] = S::as_mut_simd_f32s(self.sums).0.as_chunks_mut().0;
        let work: &mut [Wide<S>] = S::as_mut_simd_f32s(self.work).0.as_chunks_mut().0;
        let Some((last, inner)) = plan.twiddles.split_last() else {
            return;
        };

        // Each eighth is finished while it is in the nearest cache.
        let eighth = last.len();
        let inputs = data
            .chunks_exact(eighth)
            .zip(plan.bins.chunks_exact(eighth));
        for (work, (data, bins)) in work.chunks_exact_mut(eighth).zip(inputs) {
            match plan.first_radix {
                2 => first_pass::<S, 2>(simd, data, bins, template, work),
                4 => first_pass::<S, 4>(simd, data, bins, template, work),
                _ => first_pass::<S, 8>(simd, data, bins, template, work),
            }
            for twiddles in inner {
                for group in work.chunks_exact_mut(8 * twiddles.len()) {
                    for (place, factors) in twiddles.iter().enumerate() {
                        let outputs = butterfly(simd, group, place, twiddles.len(), factors);
                        for (branch, output) in outputs.into_iter().enumerate() {
                            group[place + branch * twiddles.len()] = output;
                        }
                    }
                }
            }
        }
        let scale = &scale[..sums.len()];
        for (place, factors) in last.iter().enumerate() {
            let outputs = butterfly(simd, work, place, eighth, factors);
            for (branch, output) in outputs.into_iter().enumerate() {
                let lag = place + branch * eighth;
                if let Some(sum) = sums.get_mut(lag) {
                    let held = if self.overwrite {
                        [simd.splat_f32s(0.0); 2]
                    } else {
                        *sum
                    };
                    sum[0] = simd.mul_add_e_f32s(output[0], scale[lag][0], held[0]);
                    sum[1] = simd.mul_add_e_f32s(output[1], scale[lag][1], held[1]);
                }
            }
        }
    }
}

#[inline(always)]
fn first_pass<S: Simd, const RADIX: usize>(
    simd: S,
    data: &[Wide<S>],
    bins: &[u16],
    template: &[Complex32],
    work: &mut [Wide<S>],
) {
    let inputs = data
        .as_chunks::<RADIX>()
        .0
        .iter()
        .zip(bins.as_chunks::<RADIX>().0);
    for (out, (data, bins)) in work.as_chunks_mut::<RADIX>().0.iter_mut().zip(inputs) {
        // The first stage joins inputs half the radix apart.
        let mut pairs = [[data[0]; 2]; 4];
        for (i, pair) in pairs[..RADIX / 2].iter_mut().enumerate() {
            let (far, bin) = (i + RADIX / 2, usize::from(bins[i]));
            let near = times(simd, data[i], template[bin].conj());
            *pair = plus_minus(
                simd,
                near,
                data[far],
                template[usize::from(bins[far])].conj(),
            );
        }
        match RADIX {
            2 => out.copy_from_slice(&pairs[0]),
            4 => out.copy_from_slice(&finish_dft4(simd, pairs[0], pairs[1])),
            _ => out.copy_from_slice(&finish_dft8(simd, pairs)),
        }
    }
}

/// Joins the values at `place` of eight sub-transforms of length `len`.
#[inline(always)]
fn butterfly<S: Simd>(
    simd: S,
    group: &[Wide<S>],
    place: usize,
    len: usize,
    factors: &[Complex32; 7],
) -> [Wide<S>; 8] {
    let mut pairs = [plus_minus(simd, group[place], group[place + 4 * len], factors[3]); 4];
    for branch in 1..4 {
        let near = times(simd, group[place + branch * len], factors[branch - 1]);
        pairs[branch] = plus_minus(
            simd,
            near,
            group[place + (branch + 4) * len],
            factors[branch + 3],
        );
    }
    finish_dft8(simd, pairs)
}

/// `a + factor * b` and `a - factor * b`, in six fused operations in place of eight.
#[inline(always)]
fn plus_minus<S: Simd>(simd: S, a: Wide<S>, b: Wide<S>, factor: Complex32) -> [Wide<S>; 2] {
    let (cos, sin, two) = (
        simd.splat_f32s(factor.re),
        simd.splat_f32s(factor.im),
        simd.splat_f32s(2.0),
    );
    let plus = [
        simd.negate_mul_add_e_f32s(b[1], sin, simd.mul_add_e_f32s(b[0], cos, a[0])),
        simd.mul_add_e_f32s(b[0], sin, simd.mul_add_e_f32s(b[1], cos, a[1])),
    ];
    let minus = [
        simd.mul_add_e_f32s(a[0], two, simd.neg_f32s(plus[0])),
        simd.mul_add_e_f32s(a[1], two, simd.neg_f32s(plus[1])),
    ];
    [plus, minus]
}

#[inline(always)]
fn times<S: Simd>(simd: S, [re, im]: Wide<S>, factor: Complex32) -> Wide<S> {
    let (cos, sin) = (simd.splat_f32s(factor.re), simd.splat_f32s(factor.im));
    [
        simd.negate_mul_add_e_f32s(im, sin, simd.mul_f32s(re, cos)),
        simd.mul_add_e_f32s(re, sin, simd.mul_f32s(im, cos)),
    ]
}

/// `a + b` and `a - b`.
#[inline(always)]
fn dft2<S: Simd>(simd: S, a: Wide<S>, b: Wide<S>) -> [Wide<S>; 2] {
    [
        [simd.add_f32s(a[0], b[0]), simd.add_f32s(a[1], b[1])],
        [simd.sub_f32s(a[0], b[0]), simd.sub_f32s(a[1], b[1])],
    ]
}

/// `a + ib` and `a - ib`.
#[inline(always)]
fn dft2_turned<S: Simd>(simd: S, a: Wide<S>, b: Wide<S>) -> [Wide<S>; 2] {
    let [plus, minus] = dft2(simd, a, [b[1], b[0]]);
    [[minus[0], plus[1]], [plus[0], minus[1]]]
}

/// From the sum and difference of inputs 0 and 2, and of 1 and 3.
#[inline(always)]
fn finish_dft4<S: Simd>(simd: S, even: [Wide<S>; 2], odd: [Wide<S>; 2]) -> [Wide<S>; 4] {
    let ([y0, y2], [y1, y3]) = (
        dft2(simd, even[0], odd[0]),
        dft2_turned(simd, even[1], odd[1]),
    );
    [y0, y1, y2, y3]
}

/// From the sum and difference of each input `i` and `i + 4`.
#[inline(always)]
fn finish_dft8<S: Simd>(simd: S, pairs: [[Wide<S>; 2]; 4]) -> [Wide<S>; 8] {
    let (even, odd) = (
        finish_dft4(simd, pairs[0], pairs[2]),
        finish_dft4(simd, pairs[1], pairs[3]),
    );
    let [y0, y4] = dft2(simd, even[0], odd[0]);
    let [y2, y6] = dft2_turned(simd, even[2], odd[2]);
    // An eighth of a turn is (1 + i) / sqrt(2), and three eighths is -(1 - i) / sqrt(2).
    let [once, _] = dft2_turned(simd, odd[1], odd[1]);
    let [_, thrice] = dft2_turned(simd, odd[3], odd[3]);
    let [y1, y5] = dft2_scaled(simd, even[1], once);
    let [y7, y3] = dft2_scaled(simd, even[3], thrice);
    [y0, y1, y2, y3, y4, y5, y6, y7]
}

/// `a + b / sqrt(2)` and `a - b / sqrt(2)`.
#[inline(always)]
fn dft2_scaled<S: Simd>(simd: S, a: Wide<S>, b: Wide<S>) -> [Wide<S>; 2] {
    let scale = simd.splat_f32s(FRAC_1_SQRT_2);
    [
        [
            simd.mul_add_e_f32s(b[0], scale, a[0]),
            simd.mul_add_e_f32s(b[1], scale, a[1]),
        ],
        [
            simd.negate_mul_add_e_f32s(b[0], scale, a[0]),
            simd.negate_mul_add_e_f32s(b[1], scale, a[1]),
        ],
    ]
}
