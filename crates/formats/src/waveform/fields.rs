//! The binary fields that miniSEED and SAC share: numbers in either byte order, and times
//! written with a day of the year.

use aftermatch_core::Time;

/// A byte order, with methods that read a number at an offset. They panic if the slice is too
/// short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Big,
    Little,
}

macro_rules! readers {
    ($($number:ident),*) => {$(
        #[inline]
        pub fn $number(self, bytes: &[u8], at: usize) -> $number {
            let field = *bytes[at..].first_chunk().expect("the length was checked");
            match self {
                Self::Big => $number::from_be_bytes(field),
                Self::Little => $number::from_le_bytes(field),
            }
        }
    )*};
}

impl ByteOrder {
    readers!(u16, i16, u32, i32, f32, f64);
}

/// A UTC time with a day of the year, as stored in waveform headers.
pub struct OrdinalTime {
    pub year: i32,
    /// 1 January is day 1.
    pub day: i32,
    pub hour: i32,
    pub minute: i32,
    /// 60 is a leap second, which is read as the first second of the next minute.
    pub second: i32,
    pub nanosecond: i64,
}

impl OrdinalTime {
    pub fn of(time: Time) -> Self {
        let civil = time.civil();
        Self {
            year: civil.year().into(),
            day: civil.day_of_year().into(),
            hour: civil.hour().into(),
            minute: civil.minute().into(),
            second: civil.second().into(),
            nanosecond: civil.subsec_nanosecond().into(),
        }
    }

    /// The instant, if every field is in range.
    pub fn time(&self) -> Option<Time> {
        // Some loggers round the fraction up to a whole second without carrying it.
        let in_range = (1678..=2261).contains(&self.year)
            && (1..=366).contains(&self.day)
            && (0..24).contains(&self.hour)
            && (0..60).contains(&self.minute)
            && (0..=60).contains(&self.second)
            && (0..=1_000_000_000).contains(&self.nanosecond);
        in_range.then(|| {
            let days_through = |year: i32| year * 365 + year / 4 - year / 100 + year / 400;
            let days = days_through(self.year - 1) - days_through(1969) + self.day - 1;
            let of_day = self.hour * 3600 + self.minute * 60 + self.second;
            let seconds = i64::from(days) * 86_400 + i64::from(of_day);
            Time::from_nanos(seconds * 1_000_000_000 + self.nanosecond)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(512))]

        #[test]
        fn day_counting_agrees_with_the_calendar(nanos in -9e18 as i64..9e18 as i64) {
            let time = Time::from_nanos(nanos);
            prop_assert_eq!(OrdinalTime::of(time).time(), Some(time));
        }
    }
}
