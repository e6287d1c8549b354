//! A sparse table, which gives the maximum of a series over any range in two reads.
//!
//! Level `k` holds the maximum of the `2^k` values from each position on, so level 0 is the series
//! itself. Any range is covered by two overlapping entries of one level. The levels lie `stride`
//! apart in a slice that the caller owns, so that the tables of many stations share one allocation.
//!
//! The grid searches of detection and relocation call these functions in their vectorised loops.

/// A type that a table can hold.
pub trait Value: Copy {
    fn greater(self, other: Self) -> Self;
}

impl Value for i16 {
    #[inline(always)]
    fn greater(self, other: Self) -> Self {
        self.max(other)
    }
}

impl Value for f32 {
    #[inline(always)]
    fn greater(self, other: Self) -> Self {
        self.max(other)
    }
}

/// The number of levels needed for ranges of up to `longest` values.
#[inline(always)]
pub fn levels(longest: usize) -> usize {
    longest.ilog2() as usize + 1
}

/// Fills the higher levels of `table` from the series in its first `len` entries. Entries are
/// written `N` at a time, so `stride` must exceed `len` by at least `N - 1`.
#[inline(always)]
pub fn build<T: Value, const N: usize>(
    table: &mut [T],
    levels: usize,
    stride: usize,
    mut len: usize,
) {
    for level in 1..levels {
        let (below, above) = table[(level - 1) * stride..].split_at_mut(stride);
        let span: usize = 1 << (level - 1);
        len -= span;
        let above = above[..len.next_multiple_of(N)].as_chunks_mut::<N>().0;
        let early = below.as_chunks::<N>().0;
        let late = below[span..].as_chunks::<N>().0;
        for (above, (early, late)) in above.iter_mut().zip(early.iter().zip(late)) {
            *above = greater(early, late);
        }
    }
}

/// The positions of the two entries that together cover the values `first..=last`, in a table that
/// begins at `start`.
#[inline(always)]
pub fn covering(start: u32, stride: u32, first: u32, last: u32) -> [u32; 2] {
    // Nothing here overflows. The wrapping operations only keep overflow checks out of the loop.
    let end = last.wrapping_add(1);
    let count = end.wrapping_sub(first) as i32 as f32;
    // The exponent of a float is its logarithm, and unlike `ilog2` it vectorises.
    let level = (count.to_bits() >> 23).wrapping_sub(127) & 31;
    let row = start.wrapping_add(level.wrapping_mul(stride));
    [
        row.wrapping_add(first),
        row.wrapping_add(end).wrapping_sub(1 << level),
    ]
}

/// The element-wise maximum of two vectors.
#[inline(always)]
pub fn greater<T: Value, const N: usize>(a: &[T; N], b: &[T; N]) -> [T; N] {
    let mut greater = *a;
    for lane in 0..N {
        greater[lane] = greater[lane].greater(b[lane]);
    }
    greater
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_every_range<const N: usize>(series: &[i16]) {
        let len = series.len();
        let stride = len + N - 1;
        let mut table = vec![i16::MAX; stride * levels(len)];
        table[..len].copy_from_slice(series);
        build::<i16, N>(&mut table, levels(len), stride, len);
        for first in 0..len {
            for last in first..len {
                let [a, b] = covering(0, stride as u32, first as u32, last as u32);
                let found = table[a as usize].max(table[b as usize]);
                assert_eq!(Some(&found), series[first..=last].iter().max());
            }
        }
    }

    #[test]
    fn two_entries_give_the_maximum_of_every_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in 1..=40 {
            let series: Vec<i16> = (0..len).map(|_| rng.i16(-1000..1000)).collect();
            check_every_range::<1>(&series);
            check_every_range::<8>(&series);
        }
    }
}
