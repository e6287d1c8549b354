//! Steim compression (SEED manual, appendix B).
//!
//! A frame is 16 words of 32 bits. Its first word holds a two-bit code for each word, and the
//! others hold differences between samples. Words 1 and 2 of a record's first frame hold its
//! first and last sample instead.

use super::{Error, TOO_FEW_SAMPLES};
use crate::waveform::fields::ByteOrder;

pub const FRAME_BYTES: usize = 64;
const FRAME_WORDS: usize = 16;
const MAX_DIFFERENCES_PER_WORD: usize = 7;

/// A word's low bits hold `count` signed differences of `bits` bits each. The earliest is in the
/// most significant position.
#[derive(Clone, Copy)]
pub struct Packing {
    count: u32,
    bits: u32,
}

/// The packing of a word, indexed by its two-bit code and then by its own top two bits. `None`
/// marks an invalid combination.
type Scheme = [[Option<Packing>; 4]; 4];

const fn packed(count: u32, bits: u32) -> Option<Packing> {
    Some(Packing { count, bits })
}

const NO_DATA: [Option<Packing>; 4] = [packed(0, 32); 4];
pub const STEIM1: Scheme = [
    NO_DATA,
    [packed(4, 8); 4],
    [packed(2, 16); 4],
    [packed(1, 32); 4],
];
pub const STEIM2: Scheme = [
    NO_DATA,
    [packed(4, 8); 4],
    [None, packed(1, 30), packed(2, 15), packed(3, 10)],
    [packed(5, 6), packed(6, 5), packed(7, 4), None],
];
/// Steim-2's packings from densest to widest, as a code and top two bits.
const STEIM2_CHOICES: [(usize, usize); 7] =
    [(3, 2), (3, 1), (3, 0), (1, 0), (2, 3), (2, 2), (2, 1)];

/// The first word of a frame that holds differences.
fn first_data_word(frame: usize) -> usize {
    if frame == 0 { 3 } else { 1 }
}

/// Where a word's code lies in the frame's first word.
fn code_shift(word: usize) -> usize {
    30 - 2 * word
}

/// Decodes `count` samples. `count` must be at least one.
pub fn decode(
    data: &[u8],
    count: usize,
    scheme: &Scheme,
    order: ByteOrder,
) -> Result<Vec<f64>, Error> {
    let frames = data.as_chunks::<FRAME_BYTES>().0;
    if count > frames.len() * FRAME_WORDS * MAX_DIFFERENCES_PER_WORD {
        return Err(TOO_FEW_SAMPLES);
    }
    let mut differences = differences(frames, count, scheme, order)?;
    // The first difference is from the previous record, which may be missing.
    differences[0] = 0;
    let mut sample = order.i32(data, 4);
    let samples = differences
        .iter()
        .map(|&difference| {
            sample = sample.wrapping_add(difference);
            f64::from(sample)
        })
        .collect();
    // Zero is accepted, because some writers do not fill in this field.
    let last = order.i32(data, 8);
    if last != sample && last != 0 {
        return Err(Error::Corrupt(
            "its Steim differences do not add up to its last sample",
        ));
    }
    Ok(samples)
}

fn differences(
    frames: &[[u8; FRAME_BYTES]],
    count: usize,
    scheme: &Scheme,
    order: ByteOrder,
) -> Result<Vec<i32>, Error> {
    let mut differences = vec![0; count + MAX_DIFFERENCES_PER_WORD];
    let mut filled = 0;
    for (index, frame) in frames.iter().enumerate() {
        let codes = order.u32(frame, 0);
        for position in first_data_word(index)..FRAME_WORDS {
            let mut word = order.u32(frame, 4 * position);
            let code = (codes >> code_shift(position)) & 3;
            let packing = scheme[code as usize][(word >> 30) as usize]
                .ok_or(Error::Corrupt("a Steim word has an undefined packing"))?;
            if order == ByteOrder::Little {
                // Differences of whole bytes are stored in time order, each swapped by itself.
                word = match packing.bits {
                    8 => word.swap_bytes(),
                    16 => word.rotate_left(16),
                    _ => word,
                };
            }
            // Real data changes packing at random, so a loop over `packing.count` would be
            // mispredicted. Every word fills seven slots, and the next overwrites the surplus.
            let mut aligned = word.wrapping_shl(32 - packing.count * packing.bits);
            for slot in &mut differences[filled..filled + MAX_DIFFERENCES_PER_WORD] {
                *slot = aligned.cast_signed() >> (32 - packing.bits);
                aligned = aligned.wrapping_shl(packing.bits);
            }
            filled += packing.count as usize;
            if filled >= count {
                differences.truncate(count);
                return Ok(differences);
            }
        }
    }
    Err(TOO_FEW_SAMPLES)
}

fn fits(difference: i32, bits: u32) -> bool {
    (-1 << (bits - 1)..1 << (bits - 1)).contains(&difference)
}

/// Returns the differences between consecutive samples, or `None` if one is too large for Steim-2.
/// The first difference is zero.
pub fn steim2_differences(samples: &[i32]) -> Option<Vec<i32>> {
    let previous = samples.first().into_iter().chain(samples);
    (samples.iter().zip(previous))
        .map(|(sample, previous)| sample.checked_sub(*previous).filter(|&d| fits(d, 30)))
        .collect()
}

/// Packs as many samples as fit in `room_bytes`, and at least one, into big-endian Steim-2 frames.
/// Returns the frames and the number of samples in them.
pub fn encode(samples: &[i32], differences: &[i32], room_bytes: usize) -> (Vec<u8>, usize) {
    let mut frames: Vec<[u32; FRAME_WORDS]> = Vec::new();
    let mut count = 0;
    while count < differences.len() && frames.len() < room_bytes / FRAME_BYTES {
        let mut frame = [0; FRAME_WORDS];
        for position in first_data_word(frames.len())..FRAME_WORDS {
            let Some((code, word, taken)) = densest_word(&differences[count..]) else {
                break;
            };
            frame[0] |= code << code_shift(position);
            frame[position] = word;
            count += taken;
        }
        frames.push(frame);
    }
    frames[0][1] = samples[0].cast_unsigned();
    frames[0][2] = samples[count - 1].cast_unsigned();
    let words = frames.as_flattened().iter();
    (words.flat_map(|word| word.to_be_bytes()).collect(), count)
}

/// Packs as many leading differences as possible into one word. Returns the word's code, the word
/// and the number packed.
fn densest_word(differences: &[i32]) -> Option<(u32, u32, usize)> {
    STEIM2_CHOICES.into_iter().find_map(|(code, top_bits)| {
        let Packing { count, bits } = STEIM2[code][top_bits]?;
        let taken = differences.get(..count as usize)?;
        taken.iter().all(|&d| fits(d, bits)).then(|| {
            let append = |word, d: &i32| (word << bits) | (d.cast_unsigned() & ((1 << bits) - 1));
            let word = ((top_bits as u32) << 30) | taken.iter().fold(0, append);
            (code as u32, word, taken.len())
        })
    })
}
