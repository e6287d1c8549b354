//! Lossless packing of segments into bytes, as the store keeps them.
//! `docs/storage.md` gives the layout.

use aftermatch_core::{Segment, Time};

const VERSION: u8 = 1;

const DELTAS: u8 = 0;
const FLOAT32: u8 = 1;
const FLOAT64: u8 = 2;

/// Each block of this many differences has one bit width. It is short enough that an arrival does
/// not widen the noise before it, and long enough that the width's byte costs little.
const BLOCK: usize = 64;

pub fn pack(segments: &[Segment]) -> Vec<u8> {
    let mut out = vec![VERSION];
    for segment in segments {
        let channel = segment.channel.to_string();
        out.extend((channel.len() as u64).to_le_bytes());
        out.extend(channel.as_bytes());
        out.extend(segment.start.nanos().to_le_bytes());
        out.extend(segment.rate_hz.to_le_bytes());
        out.extend((segment.samples.len() as u64).to_le_bytes());
        pack_samples(&segment.samples, &mut out);
    }
    out.extend(crc32c::crc32c(&out).to_le_bytes());
    out
}

fn pack_samples(samples: &[f64], out: &mut Vec<u8>) {
    // Comparing bits keeps negative zero and NaN.
    let is_lossless = |round_trip: fn(f64) -> f64| {
        samples
            .iter()
            .all(|&x| round_trip(x).to_bits() == x.to_bits())
    };
    if is_lossless(|x| f64::from(x as i32)) {
        out.push(DELTAS);
        pack_deltas(samples, out);
    } else if is_lossless(|x| f64::from(x as f32)) {
        out.push(FLOAT32);
        out.extend(samples.iter().flat_map(|&x| (x as f32).to_le_bytes()));
    } else {
        out.push(FLOAT64);
        out.extend(samples.iter().flat_map(|x| x.to_le_bytes()));
    }
}

fn pack_deltas(samples: &[f64], out: &mut Vec<u8>) {
    // The first sample is stored separately, or a sensor's offset would widen the first block.
    let mut previous = samples.first().map_or(0, |&x| x as i32);
    out.extend(previous.to_le_bytes());
    for block in samples.chunks(BLOCK) {
        let mut zigzags = [0_u32; BLOCK];
        for (zigzag, &sample) in zigzags.iter_mut().zip(block) {
            let delta = (sample as i32).wrapping_sub(previous);
            *zigzag = ((delta << 1) ^ (delta >> 31)).cast_unsigned();
            previous = sample as i32;
        }
        let width = u32::BITS - zigzags.iter().fold(0, |all, z| all | z).leading_zeros();
        out.push(width as u8);
        let (mut bits, mut bit_count) = (0_u64, 0);
        for &zigzag in &zigzags[..block.len()] {
            bits |= u64::from(zigzag) << bit_count;
            bit_count += width;
            if bit_count >= 32 {
                out.extend((bits as u32).to_le_bytes());
                (bits, bit_count) = (bits >> 32, bit_count - 32);
            }
        }
        out.extend(&bits.to_le_bytes()[..bit_count.div_ceil(8) as usize]);
    }
}

/// `None` if the bytes are damaged.
pub fn unpack(bytes: &[u8]) -> Option<Vec<Segment>> {
    let body = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32c::crc32c(body) == u32::from_le_bytes(**sum));
    body.and_then(|(body, _)| Reader(body).segments())
}

/// The bytes not yet read. Every method gives `None` for too few or invalid ones.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn segments(mut self) -> Option<Vec<Segment>> {
        if self.array()? != [VERSION] {
            return None;
        }
        let mut segments = Vec::new();
        while !self.0.is_empty() {
            let length = self.length()?;
            segments.push(Segment {
                channel: str::from_utf8(self.bytes(length)?).ok()?.parse().ok()?,
                start: Time::from_nanos(i64::from_le_bytes(self.array()?)),
                rate_hz: f64::from_le_bytes(self.array()?),
                samples: self.samples()?,
            });
        }
        Some(segments)
    }

    fn samples(&mut self) -> Option<Vec<f64>> {
        let count = self.length()?;
        match self.array()? {
            [DELTAS] => self.deltas(count),
            [FLOAT32] => self.floats(count, |bytes| f32::from_le_bytes(bytes).into()),
            [FLOAT64] => self.floats(count, f64::from_le_bytes),
            _ => None,
        }
    }

    fn floats<const N: usize>(
        &mut self,
        count: usize,
        value: impl Fn([u8; N]) -> f64,
    ) -> Option<Vec<f64>> {
        let (floats, _) = self.bytes(count.checked_mul(N)?)?.as_chunks();
        Some(floats.iter().copied().map(value).collect())
    }

    fn deltas(&mut self, count: usize) -> Option<Vec<f64>> {
        let mut sample = i32::from_le_bytes(self.array()?);
        // Each block takes a byte at least, which bounds what a wrong count can allocate.
        if count.div_ceil(BLOCK) > self.0.len() {
            return None;
        }
        let mut samples = Vec::with_capacity(count);
        // With padding, every difference is one unaligned load, a shift and a mask.
        let mut padded = [0_u8; 4 * BLOCK + 8];
        while samples.len() < count {
            let length = BLOCK.min(count - samples.len());
            let [width @ 0..=32] = self.array()?.map(usize::from) else {
                return None;
            };
            let packed = self.bytes((length * width).div_ceil(8))?;
            padded[..packed.len()].copy_from_slice(packed);
            let mask = (1_u64 << width) - 1;
            samples.extend((0..length).map(|i| {
                let bit = i * width;
                // The `%` never changes the index, but lets the compiler omit the bounds check.
                let word = padded[bit / 8 % (4 * BLOCK)..].first_chunk();
                let word = u64::from_le_bytes(*word.expect("the block is padded"));
                let zigzag = ((word >> (bit % 8)) & mask) as u32;
                let delta = (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed();
                sample = sample.wrapping_add(delta);
                f64::from(sample)
            }));
        }
        Some(samples)
    }

    fn length(&mut self) -> Option<usize> {
        u64::from_le_bytes(self.array()?).try_into().ok()
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use aftermatch_core::testing::seeded;

    fn segment(samples: Vec<f64>) -> Segment {
        Segment {
            channel: "X.A..Z".parse().unwrap(),
            start: Time::from_nanos(1),
            rate_hz: 2.0,
            samples,
        }
    }

    fn samples() -> impl Strategy<Value = Vec<f64>> {
        let counts = (vec(any::<i32>(), 0..200), 0..32)
            .prop_map(|(counts, shift)| counts.iter().map(|c| f64::from(c >> shift)).collect());
        let awkward = [0.0, -0.0, 1.0, f64::NAN, f64::INFINITY, 2_147_483_648.0];
        prop_oneof![
            counts,
            vec(any::<f32>().prop_map(f64::from), 0..50),
            vec(any::<u64>().prop_map(f64::from_bits), 0..50),
            vec(proptest::sample::select(awkward.to_vec()), 0..4),
        ]
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn every_sample_comes_back_bit_for_bit(runs in vec(samples(), 0..4)) {
            let bits = |segments: &[Segment]| -> Vec<Vec<u64>> {
                let bits = |s: &Segment| s.samples.iter().map(|x| x.to_bits()).collect();
                segments.iter().map(bits).collect()
            };
            let segments: Vec<_> = runs.into_iter().map(segment).collect();
            prop_assert_eq!(bits(&unpack( &pack(&segments)).unwrap()), bits(&segments));
        }

        #[test]
        fn a_flipped_bit_is_noticed(run in samples(), at: prop::sample::Index, bit in 0..8_u8) {
            let mut bytes = pack(&[segment(run)]);
            *at.get_mut(&mut bytes) ^= 1_u8 << bit;
            prop_assert!(unpack( &bytes).is_none());
            // Even if the checksum were to agree, nothing may panic.
            Reader(&bytes[..bytes.len() - 4]).segments();
        }
    }

    #[test]
    fn quiet_counts_on_a_large_offset_take_a_byte_each() {
        let mut random = fastrand::Rng::with_seed(1);
        let counts = (0..1500).map(|_| f64::from(5_000_000 + random.i32(-60..60)));
        assert!(pack(&[segment(counts.collect())]).len() < 1600);
    }

    #[test]
    fn the_first_version_keeps_its_layout() {
        let mut bytes = [
            &[1][..],
            &6_u64.to_le_bytes(),
            b"X.A..Z",
            &1_i64.to_le_bytes(),
            &2_f64.to_le_bytes(),
            &3_u64.to_le_bytes(),
            // From 7, differences of 0, 1 and -2 at two bits each.
            &[0, 7, 0, 0, 0, 2, 0b11_10_00],
        ]
        .concat();
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        assert_eq!(unpack(&bytes).unwrap(), [segment(vec![7.0, 8.0, 6.0])]);
    }
}
