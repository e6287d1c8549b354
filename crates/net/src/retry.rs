//! How long to wait before trying again: exponential back-off, and a server's `Retry-After`.

use std::time::{Duration, SystemTime};

use backon::{BackoffBuilder, ExponentialBuilder};
use ureq::http::HeaderMap;

use crate::http::header_text;

/// The largest fraction that jitter adds to a delay. It is small so that the documented delays
/// hold. `backon`'s own jitter is not used, because it adds up to 100 % and exceeds the cap.
const MAX_JITTER: f64 = 0.05;
/// This many doublings take even a nanosecond past any practical cap.
const MAX_DOUBLINGS: u32 = 64;
/// A longer `Retry-After` is shortened to this.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(86_400);

/// The delay before the next attempt, after `failures` consecutive failures.
///
/// It is `first` after one failure (or none), and doubles with each further one. Up to 5 % is added
/// at random, so that clients that failed together drift apart. It never exceeds `longest`.
pub fn retry_delay(failures: u32, first: Duration, longest: Duration) -> Duration {
    let doublings = failures.saturating_sub(1).min(MAX_DOUBLINGS);
    let delay = ExponentialBuilder::new()
        .with_min_delay(first)
        .with_max_delay(longest)
        .without_max_times()
        .build()
        .nth(doublings as usize)
        .unwrap_or(longest);
    let jitter = delay.mul_f64(MAX_JITTER * fastrand::f64());
    delay.saturating_add(jitter).min(longest)
}

/// The delay that a response's `Retry-After` header asks for, up to a day.
///
/// The header holds seconds or a date. A date is compared with the response's `Date` header if it
/// has one, because our clock may differ from the server's.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(header_text(headers, name)?).ok();
    let delay = match header_text(headers, "retry-after")?.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let now = date("date").unwrap_or_else(SystemTime::now);
            date("retry-after")?.duration_since(now).unwrap_or_default()
        }
    };
    Some(delay.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_delay_doubles_up_to_its_cap() {
        let first = Duration::from_secs(1);
        let longest = Duration::from_secs(30);
        let delays_s = [0, 1, 2, 3, 4, 5, 6, u32::MAX]
            .map(|failures| retry_delay(failures, first, longest).as_secs());
        assert_eq!(delays_s, [1, 1, 2, 4, 8, 16, 30, 30]);
    }

    #[test]
    fn a_cap_below_the_first_delay_applies_at_once() {
        let longest = Duration::from_millis(10);
        assert_eq!(retry_delay(1, Duration::from_secs(1), longest), longest);
    }

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(256))]

        #[test]
        fn any_retry_after_is_ignored_or_a_day_at_most(
            text in "-?[0-9]{1,22}|(Sun|Mon), [0-3][0-9] Jan [1-9][0-9]{3} 00:00:00 GMT|[ -~]{0,9}",
        ) {
            let headers = HeaderMap::from_iter([(ureq::http::header::RETRY_AFTER, text.parse().unwrap())]);
            let wait = retry_after(&headers);
            prop_assert!(wait <= Some(MAX_RETRY_AFTER));
            if let Ok(seconds @ ..=86_400) = text.parse() {
                prop_assert_eq!(wait, Some(Duration::from_secs(seconds)));
            }
        }
    }
}
