//! Compact storage for ascending byte ranges.

use std::ops::Range;

/// Most record lengths, and so most distances between records, are multiples of this.
const UNIT_BYTES: u64 = 512;

/// The byte ranges of a run's records in their file. There is only one range unless channels are
/// interleaved.
///
/// The difference between consecutive bounds is stored as a variable-length integer, seven bits to
/// a byte, and in multiples of `UNIT_BYTES` where possible. An interleaved record then costs about
/// two bytes.
pub struct Extents(Box<[u8]>);

impl Extents {
    pub fn pack(ranges: &[Range<u64>]) -> Self {
        let mut packed = Vec::new();
        let mut previous = 0;
        for bound in ranges.iter().flat_map(|range| [range.start, range.end]) {
            let step = bound - previous;
            previous = bound;
            let mut code = match step % UNIT_BYTES {
                0 => 2 * (step / UNIT_BYTES),
                _ => 2 * step + 1,
            };
            while code >= 0x80 {
                packed.push(code as u8 | 0x80);
                code >>= 7;
            }
            packed.push(code as u8);
        }
        Self(packed.into())
    }

    pub fn unpack(&self) -> Vec<Range<u64>> {
        let mut bound = 0;
        let mut bounds = self.0.split_inclusive(|&byte| byte < 0x80).map(|bytes| {
            let code = bytes
                .iter()
                .rfold(0, |code, byte| (code << 7) | u64::from(byte & 0x7f));
            bound += code / 2 * if code % 2 == 0 { UNIT_BYTES } else { 1 };
            bound
        });
        std::iter::from_fn(|| Some(bounds.next()?..bounds.next()?)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_and_distant_ranges_come_back_exactly() {
        let ranges = [0..63, 64..576, 65_536..66_048, 1 << 40..(1 << 40) + 1];
        assert_eq!(Extents::pack(&ranges).unpack(), ranges);
    }

    #[test]
    fn a_record_among_thirty_channels_costs_two_bytes() {
        let ranges: Vec<_> = (0..64).map(|i| i * 30 * 512..(i * 30 + 1) * 512).collect();
        assert_eq!(Extents::pack(&ranges).0.len(), 128);
    }
}
