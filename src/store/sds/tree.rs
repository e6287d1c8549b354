//! The names in an SDS tree: `YEAR/NET/STA/CHA.D/NET.STA.LOC.CHA.D.YEAR.DAY`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::{fs, io};

use aftermatch_core::{ChannelId, Time};
use jiff::civil::Date;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use walkdir::{DirEntry, WalkDir};

const DAY_NANOS: i64 = 86_400_000_000_000;
/// Over more days than this, listing a folder is quicker than trying each name.
const MAX_DAYS_WITHOUT_LISTING: i64 = 3;
/// Everything but `A-Z`, `0-9`, `_` and `-`. Lower-case letters are escaped too, so that codes
/// which differ only in case get different files where the file system ignores case.
const ESCAPED: &AsciiSet = &{
    let mut set = NON_ALPHANUMERIC.remove(b'_').remove(b'-');
    let mut letter = b'a';
    while letter <= b'z' {
        set = set.add(letter);
        letter += 1;
    }
    set
};

/// Days since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Day(i64);

impl Day {
    pub fn of(time: Time) -> Self {
        Self(time.nanos().div_euclid(DAY_NANOS))
    }

    fn date(self) -> Date {
        Time::from_nanos(self.0.saturating_mul(DAY_NANOS))
            .civil()
            .date()
    }
}

/// A day file.
pub struct Entry {
    pub channel: ChannelId,
    pub day: Day,
    pub bytes: u64,
}

pub struct Tree(pub PathBuf);

impl Tree {
    pub fn path(&self, id: &ChannelId, day: Day) -> PathBuf {
        let date = day.date();
        let (year, day) = (date.year(), date.day_of_year());
        let codes = [
            &id.station.network,
            &id.station.code,
            &id.location,
            &id.code,
        ];
        let [network, station, location, code] = codes.map(|code| escape(code));
        let name = format!("{network}.{station}.{location}.{code}.D.{year}.{day:03}");
        self.0
            .join(format!("{year}/{network}/{station}/{code}.D/{name}"))
    }

    /// Every day file, oldest first. Anything under another name is not ours, and is left alone.
    pub fn files(&self) -> io::Result<Vec<Entry>> {
        let mut files = Vec::new();
        // On a disk of its own, the tree has a `lost+found` that we may not read.
        let is_ours = |entry: &DirEntry| {
            let is_year = || entry.file_name().to_string_lossy().parse::<u16>().is_ok();
            entry.depth() != 1 || is_year()
        };
        let walk = WalkDir::new(&self.0).max_depth(5).follow_links(true);
        for entry in walk.into_iter().filter_entry(is_ours) {
            let Some(entry) = if_found(entry.map_err(io::Error::from))? else {
                continue;
            };
            if let Some((channel, day)) = entry.file_name().to_str().and_then(parse_name)
                && entry.path() == self.path(&channel, day)
                && let Some(metadata) = if_found(fs::metadata(entry.path()))?
            {
                let bytes = metadata.len();
                files.push(Entry {
                    channel,
                    day,
                    bytes,
                });
            }
        }
        files.sort_by(|a, b| (a.day, &a.channel).cmp(&(b.day, &b.channel)));
        Ok(files)
    }

    /// The days in `days` for which the channel may have a file, in order.
    pub fn days(&self, id: &ChannelId, days: RangeInclusive<Day>) -> io::Result<Vec<Day>> {
        let (Day(first), Day(last)) = (*days.start(), *days.end());
        if last - first < MAX_DAYS_WITHOUT_LISTING {
            return Ok((first..=last).map(Day).collect());
        }
        let mut found = Vec::new();
        // Steps of 365 days visit every year.
        for day in (first..last).step_by(365).chain([last]) {
            let folder = self.path(id, Day(day)).with_file_name("");
            for entry in if_found(fs::read_dir(folder))?.into_iter().flatten() {
                let named = entry?.file_name().to_str().and_then(parse_name);
                let ours = named.filter(|(channel, day)| channel == id && days.contains(day));
                found.extend(ours.map(|(_, day)| day));
            }
        }
        found.sort();
        found.dedup();
        Ok(found)
    }
}

/// Percent-encodes a code. Codes come from the network, and must not be able to alter the path.
fn escape(code: &str) -> String {
    utf8_percent_encode(code, ESCAPED).to_string()
}

fn parse_name(name: &str) -> Option<(ChannelId, Day)> {
    let name = percent_decode_str(name).decode_utf8_lossy();
    let (channel, date) = name.rsplit_once(".D.")?;
    let date = Date::strptime("%Y.%j", date).ok()?;
    Some((
        channel.parse().ok()?,
        Day::of(Time::from_civil(date.into())?),
    ))
}

/// Turns "not found" into `None`, since another thread or process may remove a file at any time.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use std::path::Component::Normal;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_capitals_digits_underscores_and_hyphens_are_left_unescaped() {
        assert_eq!(escape("AZ09_-"), "AZ09_-");
        assert_eq!(escape("az./ %~\x7fé"), "%61%7A%2E%2F%20%25%7E%7F%C3%A9");
    }

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(256))]

        #[test]
        fn any_codes_and_day_give_a_name_in_the_tree_that_reads_back(
            codes in prop::array::uniform4("[./\\\\%+&= \0\nDd2é-]{0,4}"),
            day in (-100_000..100_000_i64).prop_map(Day),
        ) {
            let id = ChannelId::new(&codes[0], &codes[1], &codes[2], &codes[3]);
            let path = Tree("root".into()).path(&id, day);
            prop_assert!(path.components().all(|part| matches!(part, Normal(_))));
            prop_assert_eq!(parse_name(path.file_name().unwrap().to_str().unwrap()), Some((id, day)));
        }
    }
}
