//! Parses dates and times in their common formats. A time without a zone is UTC.

use aftermatch_core::Time;
use jiff::SignedDuration;
use jiff::civil::{Date, DateTime};

/// The order of day and month in a date that ends with the year.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// Why a time cannot be parsed. Each message is written to follow the offending text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TimeError {
    #[error("is not a date and time like 2012-09-02T03:20:17.51Z")]
    Unreadable,
    #[error("may give the day or the month first; write dates as YYYY-MM-DD")]
    Ambiguous,
    #[error("has no seconds, which a spreadsheet may have dropped; write 2012-09-02T03:20:17.51Z")]
    NoSeconds,
    #[error("has an unknown time zone; give UTC, or an offset like +09:00")]
    UnknownZone,
    #[error("is not between the years 1678 and 2261")]
    OutOfRange,
}

/// Parses a time that includes at least whole seconds.
pub fn instant(text: &str, order: Option<DateOrder>) -> Result<Time, TimeError> {
    if let Some(time) = unix_time(text) {
        return Ok(time);
    }
    let (civil, has_seconds) = utc(text, order)?;
    if !has_seconds {
        return Err(TimeError::NoSeconds);
    }
    Time::from_civil(civil).ok_or(TimeError::OutOfRange)
}

/// Parses the start or end of a station epoch. The time of day is optional. A date out of range,
/// such as the customary year 2599, makes the epoch open-ended.
pub fn epoch_bound(text: &str) -> Result<Time, TimeError> {
    let (civil, _) = utc(text, None)?;
    let open = if civil.year() < 1970 {
        Time::MIN
    } else {
        Time::MAX
    };
    Ok(Time::from_civil(civil).unwrap_or(open))
}

/// Returns the order of day and month if the date allows only one, as 25/03/2020 does.
pub fn proven_order(text: &str) -> Option<DateOrder> {
    let words = date_words(split(text).0);
    let [first, second, year] = words[..] else {
        return None;
    };
    match (digits(first)?, digits(second)?, year.len()) {
        (13.., ..=12, 4) => Some(DateOrder::DayFirst),
        (..=12, 13.., 4) => Some(DateOrder::MonthFirst),
        _ => None,
    }
}

/// Parses Unix time in seconds (9 or 10 digits) or milliseconds (13 digits). No compact date has
/// these lengths.
fn unix_time(text: &str) -> Option<Time> {
    let unit_ns = match text.find(['.', ',']).unwrap_or(text.len()) {
        9 | 10 => 1_000_000_000,
        13 => 1_000_000,
        _ => return None,
    };
    let nanos = parse_billionths(text)? * unit_ns / 1_000_000_000;
    nanos.try_into().ok().map(Time::from_nanos)
}

/// Returns the time in UTC, and whether the text included seconds.
fn utc(text: &str, order: Option<DateOrder>) -> Result<(DateTime, bool), TimeError> {
    let (day, rest) = split(text);
    let midnight = DateTime::from(date(day, order.or_else(|| proven_order(text)))?);
    if rest.is_empty() {
        return Ok((midnight, false));
    }
    let end = rest.find(|c| !matches!(c, '0'..='9' | ':' | '.' | ','));
    let (clock, suffix) = rest.split_at(end.unwrap_or(rest.len()));
    let suffix = suffix.trim().to_ascii_uppercase();
    let (half, zone) = match suffix.split_at_checked(2) {
        Some((half @ ("AM" | "PM"), zone)) => (Some(half), zone),
        _ => (None, suffix.as_str()),
    };
    let (elapsed, has_seconds) = time_of_day(clock, half).ok_or(TimeError::Unreadable)?;
    let offset = utc_offset(zone).ok_or(TimeError::UnknownZone)?;
    let civil = midnight.checked_add(elapsed - offset);
    Ok((civil.map_err(|_| TimeError::OutOfRange)?, has_seconds))
}

/// Splits the text into the date and the rest, which starts at the hour.
fn split(text: &str) -> (&str, &str) {
    let run = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    let hour = if run(text) == 14 {
        8
    } else if let Some(colon) = text.find(':') {
        let before_hour = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
        before_hour.len()
    } else {
        let mut starts = text.match_indices(['T', ' ', '_']).map(|(at, _)| at + 1);
        let compact_clock = starts.find(|&at| run(&text[at..]) == 6);
        compact_clock.unwrap_or(text.len())
    };
    let (date, rest) = text.split_at(hour);
    (date.trim_end_matches(['T', 't']), rest)
}

fn date_words(date: &str) -> Vec<&str> {
    date.split(|c: char| c.is_whitespace() || "-/.,_年月日".contains(c))
        .filter(|word| !word.is_empty())
        .collect()
}

fn date(text: &str, order: Option<DateOrder>) -> Result<Date, TimeError> {
    let named = |word: &str| digits(word).is_none();
    let found = match date_words(text)[..] {
        [all] if all.len() == 8 && all.is_ascii() => calendar(&all[..4], &all[4..6], &all[6..]),
        [year, day] if day.len() == 3 => calendar(year, "1", "1").and_then(|first| {
            let day = digits(day)?.try_into().ok()?;
            first.with().day_of_year(day).build().ok()
        }),
        [year, month, day] if year.len() == 4 && !named(year) => calendar(year, month, day),
        [month, day, year] if named(month) => calendar(year, month, day),
        [day, month, year] if named(month) => calendar(year, month, day),
        [first, second, year] => {
            let day_first = calendar(year, second, first);
            let month_first = calendar(year, first, second);
            match order {
                Some(DateOrder::DayFirst) => day_first,
                Some(DateOrder::MonthFirst) => month_first,
                // The countries that write dots all put the day first.
                None if day_first == month_first || text.contains('.') => day_first,
                None => return Err(TimeError::Ambiguous),
            }
        }
        _ => None,
    };
    found.ok_or(TimeError::Unreadable)
}

fn calendar(year: &str, month: &str, day: &str) -> Option<Date> {
    const MONTHS: &str =
        "january february march april may june july august september october november december";
    let month = digits(month).or_else(|| {
        let month = month.to_ascii_lowercase();
        let mut names = MONTHS.split(' ').zip(1..);
        let (_, number) = names.find(|(name, _)| month.len() >= 3 && name.starts_with(&month))?;
        Some(number)
    })?;
    let year = digits(year).filter(|_| year.len() == 4)?.try_into().ok()?;
    Date::new(year, month.try_into().ok()?, digits(day)?.try_into().ok()?).ok()
}

/// Returns the time since midnight, and whether it included seconds. Second 60, which comes from
/// rounding or a leap second, carries into the next minute.
fn time_of_day(clock: &str, half: Option<&str>) -> Option<(SignedDuration, bool)> {
    let (hour, minute, second) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hour, minute, second] => (hour, minute, Some(second)),
        [hour, minute] => (hour, minute, None),
        [all] if all.len() >= 6 => (&all[..2], &all[2..4], Some(&all[4..])),
        _ => return None,
    };
    let hour = match (digits(hour)?, half) {
        (hour @ ..24, None) => hour,
        (hour @ 1..=12, Some(half)) => hour % 12 + if half == "PM" { 12 } else { 0 },
        _ => return None,
    };
    let minute = digits(minute).filter(|&minute| minute < 60)?;
    let nanos = parse_billionths(second.unwrap_or("0")).filter(|&nanos| nanos < 61_000_000_000)?;
    let minutes = SignedDuration::from_mins(hour * 60 + minute);
    let elapsed = minutes + SignedDuration::from_nanos(nanos.try_into().ok()?);
    Some((elapsed, second.is_some()))
}

fn utc_offset(zone: &str) -> Option<SignedDuration> {
    let zone = zone.replace([' ', ':', '(', ')'], "");
    let mut names = ["UTC", "GMT", "Z"].iter();
    let offset = names.find_map(|n| zone.strip_prefix(n)).unwrap_or(&zone);
    if offset.is_empty() {
        return Some(SignedDuration::ZERO);
    }
    let size = offset.strip_prefix(['+', '-', '−'])?;
    let (hours, minutes) = match (digits(size)?, size.len()) {
        (hours, ..=2) => (hours, 0),
        (both, _) => (both / 100, both % 100),
    };
    let sign = if offset.starts_with('+') { 1 } else { -1 };
    (hours <= 14 && minutes < 60).then(|| SignedDuration::from_mins(sign * (hours * 60 + minutes)))
}

/// Parses an unsigned decimal and multiplies it by 1e9, without floating-point rounding.
fn parse_billionths(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let nine = digits(format!("{fraction:0<9}").get(..9)?)?;
    let plain = fraction.bytes().all(|byte| byte.is_ascii_digit());
    plain.then_some(i128::from(digits(whole)?) * 1_000_000_000 + i128::from(nine))
}

fn digits(text: &str) -> Option<i64> {
    text.parse().ok().filter(|_| !text.starts_with(['+', '-']))
}
