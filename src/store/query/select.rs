//! Finds a slice of a list's sorted order without sorting the whole list.
//!
//! As in Floyd and Rivest's selection, a sample estimates the keys between which the slice lies,
//! and one pass collects the items between them. So the cost depends neither on the items' order
//! nor on the slice's offset.

use std::ops::Range;

/// One item in this many is sampled. A prime is unlikely to coincide with a period in the items.
const STRIDE: usize = 61;

/// Returns the items at `positions` when the wanted items are sorted by `rank`, each with its rank.
pub fn select<T, R: Ord + Copy>(
    items: &[T],
    rank: impl Fn(&T) -> R,
    is_wanted: impl Fn(&T) -> bool,
    positions: Range<usize>,
) -> Vec<(R, &T)> {
    let sample = items.iter().step_by(STRIDE).filter(|it| is_wanted(it));
    let mut sample: Vec<R> = sample.map(&rank).collect();
    sample.sort_unstable();
    // About four standard deviations of the number of sampled items before a position.
    let margin = 4 * (positions.end / STRIDE).min(sample.len()).isqrt() + 8;
    let lower = (positions.start / STRIDE).checked_sub(margin);
    let lower = lower.and_then(|at| sample.get(at).or(sample.last()).copied());
    let upper = sample.get(positions.end / STRIDE + margin).copied();

    let gather = |lower: Option<R>, upper: Option<R>| {
        let (mut before, mut between) = (0, Vec::new());
        for item in items {
            let rank = rank(item);
            if upper.is_none_or(|upper| rank <= upper) && is_wanted(item) {
                match Some(rank) < lower {
                    true => before += 1,
                    false => between.push((rank, item)),
                }
            }
        }
        let is_enough = before <= positions.start
            && (upper.is_none() || before + between.len() >= positions.end);
        is_enough.then_some((before, between))
    };
    let gathered = gather(lower, upper).or_else(|| gather(None, None));
    let (before, mut between) = gathered.expect("without bounds, all are gathered");
    between.sort_unstable_by_key(|&(rank, _)| rank);
    between.truncate(positions.end - before);
    between.split_off(between.len().min(positions.start - before))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use aftermatch_core::testing::seeded;

    #[test]
    fn any_slice_equals_that_of_the_sorted_list_even_with_a_biased_sample() {
        let cases = (
            0..9000_usize,
            0..5000_usize,
            1..900_usize,
            1..5_i64,
            -1..=1_i64,
        );
        proptest!(seeded(60), |((count, start, length, every, bias) in cases)| {
            let mut random = fastrand::Rng::with_seed(count as u64);
            let item = |at: usize| random.i64(0..99_999) + 99_999 * bias * i64::from(at.is_multiple_of(STRIDE));
            let items: Vec<i64> = (0..count).map(item).collect();
            let is_wanted = |item: &i64| item % every == 0;
            let selected = select(&items, |&item| item, is_wanted, start..start + length);
            let mut sorted: Vec<&i64> = items.iter().filter(|it| is_wanted(it)).collect();
            sorted.sort();
            let expected = sorted.into_iter().skip(start).take(length);
            prop_assert!(selected.into_iter().map(|it| it.1).eq(expected));
        });
    }
}
