//! The columns of a table that give each row's time.

use jiff::Timestamp;
use jiff::civil::DateTime;

use super::dates::Calendar;
use super::table::{Reader, Row};
use super::text;
use crate::error::{Result, bail, error};

/// Year, month, day, hour, minute and second. The first `mm` is the month, and the next the minute.
const PARTS: [&[&str]; 6] = [
    &["year", "yyyy", "yy", "yr"],
    &["month", "mo", "mm"],
    &["day", "dd", "dy"],
    &["hour", "hh", "hr"],
    &["minute", "min", "mn", "mm"],
    &["second", "sec", "ss"],
];

pub enum When {
    /// One column, or a date's and a time's.
    Text(Vec<usize>),
    Parts(Vec<usize>),
}

pub fn parts(names: &[String]) -> Vec<usize> {
    let mut found = Vec::new();
    for aliases in PARTS {
        match (0..names.len()).find(|i| !found.contains(i) && aliases.contains(&names[*i].as_str())) {
            Some(column) => found.push(column),
            None => break,
        }
    }
    found
}

impl When {
    pub fn columns(&self) -> &[usize] {
        let (Self::Text(columns) | Self::Parts(columns)) = self;
        columns
    }

    /// The names of columns that would hold a finer part of the time than these do.
    pub fn finer(&self, table: &Reader) -> Vec<&'static str> {
        let is_coarse = |column: usize, most: usize| {
            table
                .sample()
                .all(|row| row.text(Some(column)).len() <= most && !row.text(Some(column)).contains(':'))
        };
        let clock = [PARTS[3], &["time", "hhmm"]].concat();
        match self {
            Self::Parts(parts) if parts.len() < 3 => {
                [&["doy", "jday", "day_of_year"], PARTS[2], &clock].concat()
            }
            Self::Parts(parts) if parts.len() == 3 => clock,
            Self::Text(columns) if columns.len() == 1 && is_coarse(columns[0], 10) => clock,
            Self::Text(columns) if columns.len() == 2 && is_coarse(columns[1], 2) => PARTS[4].into(),
            _ => Vec::new(),
        }
    }

    pub fn parse(&self, calendar: &Calendar, row: &Row) -> Result<Timestamp> {
        let cells = || self.columns().iter().map(|&column| row.text(Some(column)));
        match self {
            Self::Text(columns) if columns.len() == 1 => calendar.parse(row.text(Some(columns[0]))),
            Self::Text(_) => calendar.parse(cells().collect::<Vec<_>>().join(" ").trim()),
            Self::Parts(_) => {
                let mut numbers = [0, 1, 1, 0, 0, 0];
                for (number, cell) in numbers.iter_mut().zip(cells()) {
                    *number = cell
                        .parse()
                        .ok()
                        .and_then(text::whole)
                        .and_then(|whole| i16::try_from(whole).ok())
                        .unwrap_or(-1);
                }
                if (0..100).contains(&numbers[0]) {
                    bail!(
                        Invalid,
                        "the year {} has two digits; name the columns with --column time=NAME, and give --time-format",
                        numbers[0]
                    );
                }
                let [month, day, hour, minute, second] =
                    [1, 2, 3, 4, 5].map(|part| i8::try_from(numbers[part]).unwrap_or(-1));
                let civil = DateTime::new(numbers[0], month, day, hour, minute, second, 0)
                    .ok()
                    .filter(|_| numbers[0] >= 0);
                calendar.place(civil.ok_or_else(|| {
                    error!(Invalid, "{:?} is not a time", cells().collect::<Vec<_>>().join(" "))
                })?)
            }
        }
    }
}
