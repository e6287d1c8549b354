//! Rounds the summed correlations to 16 bits and puts them in order of lag.

use bytemuck::Pod;
#[cfg(target_arch = "x86_64")]
use bytemuck::cast;
#[cfg(target_arch = "x86_64")]
use pulp::x86::{V3, V4};
use pulp::{Simd, WithSimd};

use super::plan::Layout;
use crate::signal::{vectorized, with_vectors};

/// Adding 1.5 * 2^23 leaves the nearest integer in a float's low bits. That vectorises, while
/// `as i16` checks for overflow and does not.
const ROUNDER: f32 = 12_582_912.0;

/// `sums` is arranged as [`Layout::place`] says.
pub fn append(sums: &[f32], layout: Layout, out: &mut Vec<i16>) {
    let first = out.len();
    out.reserve_exact(sums.len());
    out.resize(first + sums.len(), 0);
    let batches = out[first..].chunks_exact_mut(layout.batch_lags());
    for (out, sums) in batches.zip(sums.chunks_exact(layout.batch_lags())) {
        if layout.width > 1 {
            with_vectors(Transpose { sums, out });
            continue;
        }
        let (early, late) = out.split_at_mut(layout.hop);
        vectorized(
            #[inline(always)]
            || {
                for ((early, late), sum) in early.iter_mut().zip(late).zip(sums.as_chunks::<2>().0)
                {
                    *early = (sum[0] + ROUNDER).to_bits() as i16;
                    *late = (sum[1] + ROUNDER).to_bits() as i16;
                }
            },
        );
    }
    out.truncate(first + layout.lags);
}

/// One batch. `sums` has a row for each lag, of the blocks' real parts and then their imaginary
/// parts, and `out` a stretch for each part of each block.
struct Transpose<'a> {
    sums: &'a [f32],
    out: &'a mut [i16],
}

impl WithSimd for Transpose<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // The compiler does not find these shuffles by itself.
        #[cfg(target_arch = "x86_64")]
        match (S::F32_LANES, V4::try_new(), V3::try_new()) {
            (16, Some(avx512), _) => return self.run(simd, avx512),
            (8, _, Some(avx2)) => return self.run(simd, avx2),
            _ => {}
        }
        self.run(simd, Portable);
    }
}

impl Transpose<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, mixer: impl Mixer) {
        let lanes = S::F32_LANES;
        let rows: &[[S::f32s; 2]] = S::as_simd_f32s(self.sums).0.as_chunks().0;
        let hop = rows.len();
        // The last square overlaps the one before, if the hop is no multiple of it.
        for from in (0..hop)
            .step_by(2 * lanes)
            .map(|from| from.min(hop - 2 * lanes))
        {
            let pairs = &rows[from..].as_chunks::<2>().0[..lanes];
            for part in 0..2 {
                let mut square = [simd.splat_f32s(0.0); 16];
                for (row, [early, late]) in square.iter_mut().zip(pairs) {
                    *row = pack(simd, early[part], late[part]);
                }
                // Shuffling the halves of a square together log2(lanes) times transposes it.
                // It is written out so that the square stays in registers.
                let mut other = square;
                shuffle::<S>(mixer, &square, &mut other);
                shuffle::<S>(mixer, &other, &mut square);
                if lanes >= 8 {
                    shuffle::<S>(mixer, &square, &mut other);
                }
                if lanes >= 16 {
                    shuffle::<S>(mixer, &other, &mut square);
                }
                let columns = if lanes == 8 { &other } else { &square };
                for (block, lags) in columns[..lanes].iter().enumerate() {
                    let stretch = &mut self.out[(2 * block + part) * hop + from..][..2 * lanes];
                    stretch.copy_from_slice(bytemuck::cast_slice(std::slice::from_ref(lags)));
                }
            }
        }
    }
}

#[inline(always)]
fn shuffle<S: Simd>(mixer: impl Mixer, from: &[S::f32s; 16], to: &mut [S::f32s; 16]) {
    let half = S::F32_LANES / 2;
    for row in 0..half {
        [to[2 * row], to[2 * row + 1]] = mixer.interleave(from[row], from[half + row]);
    }
}

trait Mixer: Copy {
    /// Takes 32-bit lanes from the two vectors in turn.
    fn interleave<V: Pod>(self, a: V, b: V) -> [V; 2];
}

#[derive(Clone, Copy)]
struct Portable;

impl Mixer for Portable {
    #[inline(always)]
    fn interleave<V: Pod>(self, a: V, b: V) -> [V; 2] {
        let (vectors, mut mixed) = ([a, b], [a, b]);
        let (a, b) = bytemuck::cast_slice::<V, u32>(&vectors).split_at(size_of::<V>() / 4);
        let pairs = bytemuck::cast_slice_mut::<V, [u32; 2]>(&mut mixed);
        for ((pair, &a), &b) in pairs.iter_mut().zip(a).zip(b) {
            *pair = [a, b];
        }
        mixed
    }
}

#[cfg(target_arch = "x86_64")]
impl Mixer for V4 {
    #[inline(always)]
    fn interleave<V: Pod>(self, a: V, b: V) -> [V; 2] {
        const LOW: [u32; 16] = [0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23];
        const HIGH: [u32; 16] = [8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31];
        [
            cast(
                self.avx512f
                    ._mm512_permutex2var_ps(cast(a), cast(LOW), cast(b)),
            ),
            cast(
                self.avx512f
                    ._mm512_permutex2var_ps(cast(a), cast(HIGH), cast(b)),
            ),
        ]
    }
}

#[cfg(target_arch = "x86_64")]
impl Mixer for V3 {
    #[inline(always)]
    fn interleave<V: Pod>(self, a: V, b: V) -> [V; 2] {
        let low = self.avx._mm256_unpacklo_ps(cast(a), cast(b));
        let high = self.avx._mm256_unpackhi_ps(cast(a), cast(b));
        [
            cast(self.avx._mm256_permute2f128_ps::<0x20>(low, high)),
            cast(self.avx._mm256_permute2f128_ps::<0x31>(low, high)),
        ]
    }
}

/// Two rounded lags in each lane, in the order in which memory holds them.
#[inline(always)]
fn pack<S: Simd>(simd: S, early: S::f32s, late: S::f32s) -> S::f32s {
    let (low, high) = if cfg!(target_endian = "little") {
        (early, late)
    } else {
        (late, early)
    };
    let low = simd.transmute_u32s_f32s(simd.add_f32s(low, simd.splat_f32s(ROUNDER)));
    let high = simd.transmute_u32s_f32s(simd.add_f32s(high, simd.splat_f32s(ROUNDER)));
    let low = simd.and_u32s(low, simd.splat_u32s(0xffff));
    let high = simd.wrapping_dyn_shl_u32s(high, simd.splat_u32s(16));
    simd.transmute_f32s_u32s(simd.or_u32s(low, high))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This is the path that NEON takes, and x86 never does.
    #[test]
    fn the_portable_mixer_interleaves() {
        assert_eq!(
            Portable.interleave([0u32, 2, 4, 6], [1, 3, 5, 7]),
            [[0, 1, 2, 3], [4, 5, 6, 7]]
        );
    }
}
