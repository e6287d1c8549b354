//! The input files of hypoDD and GrowClust.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use aftermatch_core::{KnownEvent, Phase, Position, StationId, Time};

/// Both programs print an event's number in nine columns.
const LARGEST_NUMBER: u32 = 999_999_999;

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    HypoDd,
    GrowClust,
}

pub struct DifferentialTime<'a> {
    pub station: &'a StationId,
    pub phase: Phase,
    /// The first event's travel time minus the second's, each measured from its own origin time.
    pub seconds: f64,
    pub cc: f64,
}

pub struct DoubleDifferences<'a> {
    pub events: &'a [KnownEvent],
    /// Must contain every station that appears in `pairs`.
    pub stations: BTreeMap<&'a StationId, Position>,
    /// For each pair of events, their indices in `events` and their differential times.
    pub pairs: Vec<([usize; 2], Vec<DifferentialTime<'a>>)>,
}

impl DoubleDifferences<'_> {
    /// Creates the folder if need be, and replaces its five files.
    pub fn write(&self, program: Program, folder: &Path) -> io::Result<()> {
        let (event_file, station_file, label_width) = match program {
            Program::HypoDd => ("event.dat", "station.dat", 7),
            Program::GrowClust => ("evlist.txt", "stlist.txt", 5),
        };
        let numbers = numbers(self.events);
        let labels = labels(self.stations.keys().copied(), label_width);
        fs::create_dir_all(folder)?;
        let file = |name: &str, write: &dyn Fn(&mut dyn Write) -> io::Result<()>| {
            let mut out = BufWriter::new(File::create(folder.join(name))?);
            write(&mut out).and_then(|()| out.flush())
        };
        file("dt.cc", &|out| self.times(program, &numbers, &labels, out))?;
        file(event_file, &|out| {
            (self.events.iter().zip(&numbers))
                .try_for_each(|(event, &number)| program.event(event, number, out))
        })?;
        file(station_file, &|out| {
            self.stations.iter().try_for_each(|(id, at)| {
                let label = &labels[id];
                writeln!(out, "{label:7} {:10.6} {:11.6}", at.latitude, at.longitude)
            })
        })?;
        file("event_ids.csv", &|out| {
            let mut table = csv::Writer::from_writer(out);
            table.write_record(["number", "id"])?;
            for (event, number) in self.events.iter().zip(&numbers) {
                table.write_record([&number.to_string(), &event.id])?;
            }
            table.flush()
        })?;
        file("station_ids.csv", &|out| {
            let mut table = csv::Writer::from_writer(out);
            table.write_record(["label", "network", "station"])?;
            for (id, label) in &labels {
                table.write_record([label, &id.network, &id.code])?;
            }
            table.flush()
        })
    }

    fn times(
        &self,
        program: Program,
        numbers: &[u32],
        labels: &BTreeMap<&StationId, String>,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        for &([first, second], ref times) in &self.pairs {
            writeln!(out, "# {} {} 0.0", numbers[first], numbers[second])?;
            // The event file has rounded origin times, so travel times must be relative to those.
            let [first_s, second_s] = [first, second].map(|event| {
                let time = self.events[event].time;
                time.seconds_since(program.rounded(time))
            });
            for time in times {
                let (label, seconds) = (&labels[time.station], time.seconds + first_s - second_s);
                writeln!(out, "{label:7} {seconds:9.5} {:.4} {}", time.cc, time.phase)?;
            }
        }
        Ok(())
    }
}

impl Program {
    fn rounded(self, time: Time) -> Time {
        let unit_ns = match self {
            Self::HypoDd => 10_000_000,
            Self::GrowClust => 1_000_000,
        };
        let units = time.nanos().saturating_add(unit_ns / 2).div_euclid(unit_ns);
        Time::from_nanos(units.saturating_mul(unit_ns))
    }

    /// Neither program has a way to say that a magnitude or an error is unknown, so those are 0.
    fn event(self, event: &KnownEvent, number: u32, out: &mut dyn Write) -> io::Result<()> {
        let time = self.rounded(event.time).civil().strftime(match self {
            Self::HypoDd => "%Y%m%d %H%M%S%2f",
            Self::GrowClust => "%Y %m %d %H %M %S.%3f",
        });
        let Position {
            latitude,
            longitude,
            depth_km,
        } = event.position;
        let magnitude = event.magnitude.unwrap_or_default();
        writeln!(
            out,
            "{time} {latitude:10.6} {longitude:11.6} {depth_km:9.4} {magnitude:5.2} 0.0 0.0 0.0 \
             {number:9}"
        )
    }
}

/// Numbers the events. An id that is already a valid number is kept, and the other events get the
/// lowest unused numbers.
fn numbers(events: &[KnownEvent]) -> Vec<u32> {
    let own = |event: &KnownEvent| {
        let number: u32 = event.id.parse().ok()?;
        ((1..=LARGEST_NUMBER).contains(&number) && number.to_string() == event.id).then_some(number)
    };
    let taken: BTreeSet<u32> = events.iter().filter_map(own).collect();
    let mut free = (1..).filter(|number| !taken.contains(number));
    (events.iter())
        .filter_map(|event| own(event).or_else(|| free.next()))
        .collect()
}

/// Labels each station with its code if that fits in `width` and is not yet taken. The others are
/// labelled `_1`, `_2` and so on.
fn labels<'a>(
    stations: impl Iterator<Item = &'a StationId>,
    width: usize,
) -> BTreeMap<&'a StationId, String> {
    let (mut taken, mut renamed) = (BTreeSet::new(), 0);
    let label = |id: &'a StationId| {
        let plain = id.code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if plain && (1..=width).contains(&id.code.len()) && taken.insert(&id.code) {
            return (id, id.code.clone());
        }
        renamed += 1;
        (id, format!("_{renamed}"))
    };
    stations.map(label).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_labels_and_times_are_made_to_fit_each_program() {
        let position = Position {
            latitude: -1.5,
            longitude: 2.25,
            depth_km: 3.0,
        };
        let events = [
            ("am1", "2019-12-31T23:59:59.996Z"),
            ("1", "2020-01-02T03:04:05.061Z"),
        ];
        let events = events.map(|(id, time)| KnownEvent {
            id: id.to_owned(),
            time: time.parse().unwrap(),
            position,
            magnitude: Some(1.5),
            event_type: None,
            picks: Vec::new(),
        });
        let stations = ["AA.ONE", "BB.LONGER", "BB.ONE"].map(|id| id.parse().unwrap());
        let times = stations.iter().map(|station| DifferentialTime {
            station,
            phase: Phase::S,
            seconds: 0.1,
            cc: 0.9,
        });
        let set = DoubleDifferences {
            events: &events,
            stations: stations.iter().map(|id| (id, position)).collect(),
            pairs: vec![([0, 1], times.collect())],
        };
        let folder = tempfile::tempdir().unwrap();
        let words = |program, name: &str| {
            set.write(program, folder.path()).unwrap();
            let text = fs::read_to_string(folder.path().join(name)).unwrap();
            text.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        assert_eq!(
            words(Program::HypoDd, "dt.cc"),
            "# 2 1 0.0 ONE 0.09500 0.9000 S LONGER 0.09500 0.9000 S _1 0.09500 0.9000 S"
        );
        assert_eq!(
            words(Program::GrowClust, "dt.cc"),
            "# 2 1 0.0 ONE 0.10000 0.9000 S _1 0.10000 0.9000 S _2 0.10000 0.9000 S"
        );
        let place = "-1.500000 2.250000 3.0000 1.50 0.0 0.0 0.0";
        assert_eq!(
            words(Program::HypoDd, "event.dat"),
            format!("20200101 00000000 {place} 2 20200102 03040506 {place} 1")
        );
        assert!(
            words(Program::GrowClust, "evlist.txt").starts_with("2019 12 31 23 59 59.996 -1.5")
        );
        assert_eq!(
            words(Program::HypoDd, "event_ids.csv"),
            "number,id 2,am1 1,1"
        );
    }
}
