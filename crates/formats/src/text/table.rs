//! Reads delimited text, finding columns by their headings. This covers CSV, spreadsheet exports
//! and FDSN text.

use std::cmp::Reverse;

use super::error::{Problem, quoted};
use super::field::{Field, parse_number};

/// In order of preference. A space stands for any run of white space.
const DELIMITERS: [char; 5] = [',', ';', '\t', '|', ' '];

/// The last line searched for the header, which may follow a title or other preamble.
const MAX_HEADER_LINE: usize = 200;

/// What a cell starts with when a spreadsheet would run it as a formula.
pub const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// The accepted headings of a column: any of `names`, alone or followed by one of `units`. Case and
/// punctuation are ignored, and earlier names take priority.
pub struct Heading {
    /// The spelling that messages recommend.
    pub usual: &'static str,
    pub names: &'static [&'static str],
    pub units: &'static [&'static str],
}

pub const LATITUDE: Heading = Heading {
    usual: "latitude",
    names: &["latitude", "lat", "evla", "stla"],
    units: &["deg", "degrees", "n", "degn"],
};
pub const LONGITUDE: Heading = Heading {
    usual: "longitude",
    names: &["longitude", "lon", "long", "lng", "evlo", "stlo"],
    units: &["deg", "degrees", "e", "dege"],
};
pub const NETWORK: Heading = Heading {
    usual: "network",
    names: &["network", "net"],
    units: &["code"],
};
pub const STATION: Heading = Heading {
    usual: "station",
    names: &["station", "sta", "stn", "code", "name"],
    units: &["code", "id", "name"],
};

#[derive(Clone, Copy)]
pub struct Column<'a> {
    index: usize,
    /// The heading as it is written in the file.
    name: &'a str,
    /// The unit given in the heading, or empty if there is none.
    pub unit: &'static str,
}

pub struct Table {
    header: Row,
    /// Every row has a cell for every named column.
    pub rows: Vec<Row>,
}

pub struct Row {
    pub line: usize,
    cells: csv::StringRecord,
}

impl Table {
    /// Chooses the header line and the delimiter that match the most headings in `expected`.
    pub fn parse(text: &str, expected: &[&Heading]) -> Result<Self, Problem> {
        let (line, delimiter) = find_header(text, expected)?;
        let body = text.splitn(line, '\n').last().unwrap_or_default();
        let mut records = records(body, line, delimiter)?.into_iter();
        let header = records.next().ok_or_else(|| no_header(text, expected))?;
        let rows: Vec<_> = records
            .filter(|row| row.filled() > 0 && !row.is_comment() && row.cells != header.cells)
            .collect();
        // A cell too many or too few shifts the rest under the wrong headings.
        let fits = |r: &Row| r.cells.len() >= header.filled() && r.filled() <= header.cells.len();
        if let Some(row) = rows.iter().find(|row| !fits(row)) {
            let message = format!(
                "{} cells under a header of {}; give every column a cell, and put quotes around \
                 a cell that holds {delimiter:?}",
                row.cells.len(),
                header.filled()
            );
            return Err(Problem::at(row.line, message));
        }
        Ok(Self { header, rows })
    }

    pub fn optional(&self, heading: &Heading) -> Result<Option<Column<'_>>, Problem> {
        match heading.columns(&self.header)[..] {
            [first, second, ..] if normalise(first.name) == normalise(second.name) => {
                Err(Problem::at(
                    self.header.line,
                    format!("two columns are named {}; remove one", quoted(first.name)),
                ))
            }
            ref columns => Ok(columns.first().copied()),
        }
    }

    pub fn required(&self, heading: &Heading) -> Result<Column<'_>, Problem> {
        self.optional(heading)?.ok_or_else(|| {
            let found = quoted(&self.header.cells.iter().collect::<Vec<_>>().join(", "));
            let usual = heading.usual;
            let message = format!("the header has no `{usual}` column; add or rename one: {found}");
            Problem::at(self.header.line, message)
        })
    }
}

impl Heading {
    /// Returns the columns that match this heading, best match first.
    fn columns<'a>(&self, header: &'a Row) -> Vec<Column<'a>> {
        let keys: Vec<_> = header.cells.iter().map(normalise).collect();
        let mut columns = Vec::new();
        for stem in self.names {
            for &unit in self.units.iter().chain(&[""]) {
                for (index, name) in header.cells.iter().enumerate() {
                    if keys[index].strip_prefix(stem) == Some(unit) {
                        columns.push(Column { index, name, unit });
                    }
                }
            }
        }
        columns
    }
}

impl Row {
    /// Returns this row's cell in `column`, or an empty field if the table has no such column.
    pub fn get<'a>(&'a self, column: impl Into<Option<Column<'a>>>) -> Field<'a> {
        let column = column.into();
        Field {
            text: (column.and_then(|c| self.cells.get(c.index))).unwrap_or_default(),
            line: self.line,
            name: column.map_or("", |c| c.name),
        }
    }

    /// Parses a length in km or a speed in km/s, converting from m or m/s if necessary.
    /// `default_unit` applies when the heading has no unit.
    pub fn value_in_km(&self, column: Column, default_unit: &str) -> Result<f64, Problem> {
        let unit = match column.unit {
            "" => default_unit,
            unit => unit,
        };
        let cell = self.get(column);
        let text = (cell.text).trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
        let typed_unit = normalise(&cell.text[text.len()..]);
        let text = text.trim_end();
        let number = parse_number(text).filter(|_| typed_unit.is_empty() || typed_unit == unit);
        let number = number.ok_or_else(|| {
            cell.problem("is not a plain number like 1234.5 in the column's unit")
        })?;
        if unit.starts_with('k') {
            Ok(number)
        } else if self.may_group_thousands(text) {
            Err(cell.problem("may hold a thousands separator; write it without one"))
        } else {
            Ok(number / 1000.0)
        }
    }

    /// Whether `text` is like 1,234 in a row with decimal points, or 1.234 in one with commas.
    fn may_group_thousands(&self, text: &str) -> bool {
        let other_mark = if text.contains(',') { '.' } else { ',' };
        let uses_other = |cell: &str| cell.contains(other_mark) && parse_number(cell).is_some();
        let group = text.split_once(['.', ',']);
        group.is_some_and(|(_, digits)| digits.len() == 3) && self.cells.iter().any(uses_other)
    }

    /// The number of cells up to the last that is not empty.
    fn filled(&self) -> usize {
        let trailing = self.cells.iter().rev().take_while(|cell| cell.is_empty());
        self.cells.len() - trailing.count()
    }

    fn is_comment(&self) -> bool {
        let first = self.get(Column {
            index: 0,
            name: "",
            unit: "",
        });
        first.text.starts_with('#') && !first.is_spreadsheet_error() || first.text == "```"
    }
}

/// Converts a heading to lower case and removes its punctuation.
fn normalise(heading: &str) -> String {
    let letters = heading.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

fn find_header(text: &str, expected: &[&Heading]) -> Result<(usize, char), Problem> {
    let mut candidates = Vec::new();
    for delimiter in DELIMITERS {
        // Building a CSV reader is slow, so try only the delimiters that occur in the line.
        let lines = (1..=MAX_HEADER_LINE).zip(text.lines());
        for (line, content) in lines.filter(|(_, it)| delimiter == ' ' || it.contains(delimiter)) {
            for row in records(content, line, delimiter).unwrap_or_default() {
                let found = expected.iter().filter(|h| !h.columns(&row).is_empty());
                candidates.push((found.count(), line, delimiter));
            }
        }
    }
    match candidates.into_iter().min_by_key(|c| Reverse(c.0)) {
        Some((1.., line, delimiter)) => Ok((line, delimiter)),
        _ => Err(no_header(text, expected)),
    }
}

fn no_header(text: &str, expected: &[&Heading]) -> Problem {
    let cause = match text.trim() {
        "" => "it is empty",
        _ => "no line names its columns",
    };
    let usual: Vec<_> = expected.iter().map(|heading| heading.usual).collect();
    Problem::new(format!("{cause}; start it with `{}`", usual.join(",")))
}

fn records(text: &str, first_line: usize, delimiter: char) -> Result<Vec<Row>, Problem> {
    let text = match delimiter {
        ' ' => text.replace('\t', " "),
        // The csv crate sees a quote only straight after the delimiter.
        _ => text.replace(&format!("{delimiter} \""), &format!("{delimiter}\"")),
    };
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter as u8)
        // FDSN text has no quoting, and its site names hold stray quotes. A quoted header shows
        // that a spreadsheet wrote the file.
        .quoting(delimiter != '|' || text.starts_with('"'))
        .buffer_capacity(1024)
        .from_reader(text.as_bytes());
    let mut rows = Vec::new();
    let mut record = csv::StringRecord::new();
    let (mut start, mut next_line) = (0, first_line);
    while (reader.read_record(&mut record)).map_err(|error| Problem::at(next_line, error))? {
        let end = reader.position().byte() as usize;
        let raw = &text.as_bytes()[start..end];
        let count = |wanted| raw.iter().filter(|&&byte| byte == wanted).count();
        let line = next_line + raw.iter().take_while(|&&byte| byte == b'\n').count();
        if record.as_slice().contains('\n') && count(b'"') % 2 == 1 {
            return Err(Problem::at(line, "a quote opens here and never closes"));
        }
        let cells = record.iter().filter(|c| delimiter != ' ' || !c.is_empty());
        let cells = cells.map(clean_cell).collect();
        rows.push(Row { line, cells });
        (start, next_line) = (end, next_line + count(b'\n'));
    }
    Ok(rows)
}

/// Removes padding, and the leading apostrophe that stops spreadsheets from evaluating a cell.
fn clean_cell(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}".contains(c));
    let guarded = cell.strip_prefix('\'');
    (guarded.filter(|rest| rest.starts_with(FORMULA_STARTS))).unwrap_or(cell)
}
