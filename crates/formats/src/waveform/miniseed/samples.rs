//! The data encodings, by their SEED numbers.

use super::{Error, TOO_FEW_SAMPLES, steim};
use crate::waveform::fields::ByteOrder;

pub const TEXT: u8 = 0;
const INT16: u8 = 1;
const INT24: u8 = 2;
pub const INT32: u8 = 3;
pub const FLOAT32: u8 = 4;
pub const FLOAT64: u8 = 5;
pub const STEIM1: u8 = 10;
pub const STEIM2: u8 = 11;
const GEOSCOPE_24: u8 = 12;
const GEOSCOPE_3_BIT_GAIN: u8 = 13;
const GEOSCOPE_4_BIT_GAIN: u8 = 14;
const CDSN: u8 = 16;
const SRO: u8 = 30;
const DWWSSN: u8 = 32;
pub const OPAQUE: u8 = 100;

pub fn decode(
    data: &[u8],
    count: usize,
    encoding: u8,
    order: ByteOrder,
) -> Result<Vec<f64>, Error> {
    match encoding {
        STEIM1 => steim::decode(data, count, &steim::STEIM1, order),
        STEIM2 => steim::decode(data, count, &steim::STEIM2, order),
        INT16 | DWWSSN => fixed_width::<2>(data, count, |b| order.i16(b, 0).into()),
        INT24 | GEOSCOPE_24 => fixed_width(data, count, |&b| int24(b, order)),
        INT32 => fixed_width::<4>(data, count, |b| order.i32(b, 0).into()),
        FLOAT32 => fixed_width::<4>(data, count, |b| order.f32(b, 0).into()),
        FLOAT64 => fixed_width::<8>(data, count, |b| order.f64(b, 0)),
        GEOSCOPE_3_BIT_GAIN => {
            fixed_width::<2>(data, count, |b| geoscope(order.u16(b, 0) & 0x7fff))
        }
        GEOSCOPE_4_BIT_GAIN => fixed_width::<2>(data, count, |b| geoscope(order.u16(b, 0))),
        CDSN => fixed_width::<2>(data, count, |b| cdsn(order.u16(b, 0))),
        SRO => fixed_width::<2>(data, count, |b| sro(order.u16(b, 0))),
        _ => Err(Error::UnsupportedEncoding(encoding)),
    }
}

/// Decodes samples of `BYTES` bytes each.
fn fixed_width<const BYTES: usize>(
    data: &[u8],
    count: usize,
    value: impl Fn(&[u8; BYTES]) -> f64,
) -> Result<Vec<f64>, Error> {
    let fields = data.as_chunks().0.get(..count).ok_or(TOO_FEW_SAMPLES)?;
    Ok(fields.iter().map(value).collect())
}

fn int24([a, b, c]: [u8; 3], order: ByteOrder) -> f64 {
    let shifted_up = match order {
        ByteOrder::Big => [a, b, c, 0],
        ByteOrder::Little => [c, b, a, 0],
    };
    (i32::from_be_bytes(shifted_up) >> 8).into()
}

/// A gain exponent above a 12-bit mantissa that is biased by 2048.
fn geoscope(word: u16) -> f64 {
    (f64::from(word & 0x0fff) - 2048.0) / f64::from(1 << (word >> 12))
}

/// One of four multipliers above a 14-bit mantissa that is biased by 8191.
fn cdsn(word: u16) -> f64 {
    (f64::from(word & 0x3fff) - 8191.0) * [1.0, 4.0, 16.0, 128.0][usize::from(word >> 14)]
}

/// A gain exponent, 10 at full gain, above a 12-bit two's complement mantissa.
fn sro(word: u16) -> f64 {
    f64::from((word << 4).cast_signed() >> 4) * 1024.0 / f64::from(1 << (word >> 12))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_byte_integers_keep_their_sign_in_both_byte_orders() {
        let data = [0xff, 0xff, 0x7e, 0x01, 0x00, 0x80];
        let read = |order| decode(&data, 2, INT24, order).unwrap();
        assert_eq!(read(ByteOrder::Big), [-130.0, 65_664.0]);
        assert_eq!(read(ByteOrder::Little), [8_323_071.0, -8_388_607.0]);
    }

    #[test]
    fn a_three_bit_gain_ignores_the_top_bit() {
        let read = |encoding| decode(&[0x98, 0x03], 1, encoding, ByteOrder::Big).unwrap();
        assert_eq!(read(GEOSCOPE_3_BIT_GAIN), [1.5]);
        assert_eq!(read(GEOSCOPE_4_BIT_GAIN), [3.0 / 512.0]);
    }
}
