//! Reads times from a table. A time may be in one column, in two (date and time of day) or in six
//! (year to second).

use aftermatch_core::Time;

use super::error::Problem;
use super::field::Field;
use super::table::{Column, Heading, Row, Table};
use super::times::{self, DateOrder};

const DATE: Heading = Heading {
    usual: "date",
    names: &["date", "origindate", "eventdate"],
    units: &["utc", "gmt"],
};

const PARTS: [Heading; 6] = [
    part(&["year", "yr", "yyyy"]),
    part(&["month", "mo", "mon"]),
    part(&["day", "dy", "dd"]),
    part(&["hour", "hr", "hh"]),
    part(&["minute", "min", "mi", "mn"]),
    part(&["second", "seconds", "sec", "sc", "ss"]),
];

const fn part(names: &'static [&'static str]) -> Heading {
    Heading {
        usual: names[0],
        names,
        units: &[],
    }
}

pub struct TimeColumns<'a> {
    /// The one, two or six columns that make up a time.
    columns: Vec<Column<'a>>,
    /// The order of day and month, if at least one date is unambiguous and all such dates agree.
    order: Option<DateOrder>,
}

impl<'a> TimeColumns<'a> {
    pub fn find(table: &'a Table, time: &Heading) -> Result<Self, Problem> {
        let columns = match (table.optional(&DATE)?, table.optional(time)?) {
            (None, None) if table.optional(&PARTS[0])?.is_some() => {
                let parts = PARTS.iter().map(|part| table.required(part));
                parts.collect::<Result<_, _>>()?
            }
            (Some(date), Some(time)) => vec![date, time],
            (Some(date), None) => vec![date],
            (None, _) => vec![table.required(time)?],
        };
        let dates = table.rows.iter().map(|row| row.get(columns[0]).text);
        let mut proofs = dates.filter_map(times::proven_order);
        let order = proofs.next().filter(|&first| proofs.all(|p| p == first));
        Ok(Self { columns, order })
    }

    pub fn time(&self, row: &Row) -> Result<Time, Problem> {
        let fields: Vec<_> = self.columns.iter().map(|&c| row.get(c)).collect();
        // If the time column holds a full date and time, the date column is redundant.
        if let [_, time] = fields[..]
            && let Ok(time) = time.time(self.order)
        {
            return Ok(time);
        }
        let texts: Vec<_> = fields.iter().map(|field| field.text).collect();
        let names: Vec<_> = fields.iter().map(|field| field.name).collect();
        let text = match texts.split_at_checked(3) {
            Some((date, clock)) => format!("{} {}", date.join("-"), clock.join(":")),
            None => texts.join(" "),
        };
        let joined = Field {
            text: text.trim(),
            line: row.line,
            name: &names.join(", "),
        };
        joined.time(self.order)
    }
}
