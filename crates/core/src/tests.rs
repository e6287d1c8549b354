//! The written forms of times and names, on any text.

use proptest::prelude::*;

use super::{ChannelId, StationId, Time};
use crate::testing::seeded;

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_time_is_read_back_to_the_microsecond(nanos in -9_000_000_000_000_000_000..9_000_000_000_000_000_000_i64) {
        let time = Time::from_nanos(nanos);
        prop_assert_eq!(time.to_string().parse::<Time>().unwrap(), time.round_to_micros());
    }

    #[test]
    fn text_like_a_time_is_read_or_quoted_in_the_refusal(
        text in "[-+]?[0-9]{1,6}-[01][0-9]-[0-3][0-9]([T ][0-2][0-9]:[0-6][0-9](:[0-6][0-9](\\.[0-9]{0,12})?)?(Z|[-+][0-9]{2}(:[0-9]{2})?)?)?|\\PC{0,20}"
    ) {
        match text.parse::<Time>() {
            Ok(time) => prop_assert_eq!(time.to_string().parse::<Time>().ok(), Some(time.round_to_micros())),
            Err(error) => prop_assert!(error.to_string().contains(&text)),
        }
    }

    #[test]
    fn any_codes_make_a_name_that_is_read_back(codes in prop::array::uniform4("[a-cA-C .*é\0]{0,4}")) {
        let [network, station, location, code] = &codes;
        let channel = ChannelId::new(network, station, location, code);
        prop_assert_eq!(channel.station.to_string().parse::<StationId>(), Ok(channel.station.clone()));
        prop_assert!(channel.station.to_string().parse::<ChannelId>().is_err());
        prop_assert_eq!(channel.to_string().parse::<ChannelId>(), Ok(channel));
    }
}
