//! Observations from a long or a wide table.

use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::dates::{self, Calendar};
use super::layout::{DateOrder, Layout, Wide, aliases};
use super::observations::{PlaceColumns, Report, Sink};
use super::table::{Reader, Row, Separator};
use super::when::{When, parts};
use crate::error::{Context, Result, bail, error};

/// Columns that tell apart measurements at one place.
const LEVELS: [&str; 3] = ["depth", "altitude", "elevation"];

struct Columns {
    when: When,
    calendar: Calendar,
    values: Vec<usize>,
    wide: Option<Wide>,
    sigma: Option<usize>,
    variable: Option<usize>,
    source: Option<usize>,
    level: Option<usize>,
    place: PlaceColumns,
}

impl Columns {
    fn find(table: &mut Reader, layout: &Layout) -> Result<Self> {
        let header = table.place(table.header_line);
        let given = |role: &str| {
            let named = |name: &str| {
                let spelt = |i: &usize| {
                    table.names[*i] == name.to_lowercase()
                        || name.to_lowercase().starts_with(&format!("{} (", table.names[*i]))
                };
                (0..table.names.len()).find(spelt).ok_or_else(|| {
                    error!(
                        Invalid,
                        "{header}: there is no column {name:?}; the header has {:?}", table.titles
                    )
                })
            };
            layout.columns(role).map(named).collect::<Result<Vec<usize>>>()
        };
        let find = |role: &str| {
            Ok(given(role)?
                .first()
                .copied()
                .or(table.find(aliases(role))?.filter(|&column| !layout.ignores(&table.names[column]))))
        };
        let when =
            match (given("time")?, table.find(&["date"])?, table.find(&["time", "hour"])?, find("time")?) {
                (given, ..) if !given.is_empty() => When::Text(given),
                (_, Some(date), Some(clock), _)
                    if table.sample().all(|row| {
                        !row.text(Some(clock)).contains(['-', '/']) || row.text(Some(clock)).len() < 15
                    }) =>
                {
                    When::Text(vec![date, clock])
                }
                (.., Some(column))
                    if parts(&table.names).len() < 3
                        || table.sample().any(|row| row.text(Some(column)).len() >= 8) =>
                {
                    When::Text(vec![column])
                }
                _ => When::Parts(parts(&table.names)),
            };
        let (finer, is_automatic) = (when.finer(table), given("time")?.is_empty());
        let is_left_out = |column: &usize| {
            finer.contains(&&*table.names[*column])
                && !when.columns().contains(column)
                && !layout.ignores(&table.names[*column])
        };
        if let Some(column) = (0..table.names.len()).find(is_left_out).filter(|_| is_automatic) {
            bail!(
                Invalid,
                "{header}: {:?} looks like a part of the time; name each part with --column time=NAME and give --time-format, or --ignore it",
                table.titles[column]
            );
        }
        let (place, level) = (
            PlaceColumns::find(&find)?,
            table.find(&LEVELS)?.filter(|&column| !layout.ignores(&table.names[column])),
        );
        let ([sigma, variable, source], mut values) =
            ([find("sigma")?, find("variable")?, find("source")?], given("value")?);
        values.extend(find("value")?.filter(|_| values.is_empty()));

        // Rows of units or of column widths have no real time, and few digits where it would be.
        let is_units = |row: &Row| {
            when.columns().iter().all(|&column| {
                row.text(Some(column)).bytes().filter(u8::is_ascii_digit).count()
                    <= 2 * usize::from(when.columns().len() == 1)
            })
        };
        let has_no_number = |row: &Row| {
            (0..table.names.len()).all(|column| {
                row.text(Some(column)).parse::<f64>().is_err()
                    || row.text(Some(column)) == "1" && !values.contains(&column)
            })
        };
        let units: Vec<Row> =
            table.sample().take(2).take_while(|row| is_units(row) && has_no_number(row)).collect();
        units.last().into_iter().for_each(|row| table.skip_through(row.line));
        let first = when.columns()[0];
        let mut stated = units
            .iter()
            .map(|row| row.text(Some(first)))
            .chain([table.units[when.columns()[when.columns().len() - 1]].as_str()]);
        // An abbreviation such as CET does not say whether the clocks change.
        let is_clear = |unit: &str| {
            (unit.contains(['/', '+', '-']) || ["UTC", "GMT"].contains(&unit)) && dates::zone(unit).is_ok()
        };
        let is_zone = |unit: &&str| {
            unit.len() >= 3
                && (is_clear(unit)
                    || unit.chars().all(|c| c.is_ascii_uppercase() || c == '/') && unit.ends_with(['T', 'C'])
                    || unit.starts_with("UTC")
                    || unit.to_lowercase().contains("local"))
        };
        let zone = match (&layout.time_zone, stated.find(is_zone)) {
            (Some(zone), _) => dates::zone(zone)?,
            (None, Some(zone)) if is_clear(zone) => dates::zone(zone)?,
            (None, Some(zone)) => {
                bail!(Invalid, "{header}: the times are in {zone:?}; say what that is with --time-zone")
            }
            (None, None) => TimeZone::UTC,
        };
        let shown = || table.sample().find_map(|row| dates::shows_day_first(row.text(Some(first))));
        let calendar = Calendar {
            zone,
            day_first: layout.dates.map(|order| order == DateOrder::DayFirst).or_else(shown),
            pattern: layout.time_format.clone(),
        };

        let is_chosen = !values.is_empty();
        if !is_chosen {
            let taken: Vec<usize> = [sigma, variable, source, level]
                .into_iter()
                .chain(place.all())
                .flatten()
                .chain(when.columns().iter().copied())
                .collect();
            let is_measured = |column: usize| {
                let cells: Vec<bool> = table
                    .sample()
                    .map(|row| {
                        table.number(&row, Some(column)).is_ok()
                            || layout.is_missing(&table.names[column], row.text(Some(column)))
                    })
                    .collect();
                2 * cells.iter().filter(|&&is_number| is_number).count() >= cells.len()
            };
            values = (0..table.names.len())
                .filter(|column| {
                    !taken.contains(column)
                        && !table.names[*column].is_empty()
                        && !layout.ignores(&table.names[*column])
                        && is_measured(*column)
                })
                .collect();
        }
        let has_place = layout.station.is_some() || place.all().iter().any(Option::is_some);
        let wide = match (layout.wide, &values[..]) {
            (_, []) => bail!(
                Invalid,
                "{header}: no column holds values; name one with --column value=NAME (the header has {:?})",
                table.titles
            ),
            (Some(wide), _) => Some(wide),
            (None, [_]) => None,
            (None, _) if !is_chosen && (sigma.is_some() || variable.is_some() && has_place) => {
                let titles: Vec<&String> = values.iter().map(|&column| &table.titles[column]).collect();
                bail!(
                    Invalid,
                    "{header}: the value could be any of {titles:?}; say which with --column value=NAME, or take them all with --wide"
                )
            }
            (None, _) => Some(if has_place { Wide::Variables } else { Wide::Stations }),
        };
        Ok(Self {
            when,
            calendar,
            level: level.filter(|level| !values.contains(level)),
            values,
            wide,
            sigma,
            variable,
            source,
            place,
        })
    }

    /// Reads what the title of a lone column of values says: its variable, or else its station.
    fn heed_title(&mut self, table: &Reader, sink: &mut Sink) {
        let layout = sink.layout;
        let needs_place =
            layout.system.as_ref().is_some_and(|known| known.size > known.variables.len().max(1))
                && layout.station.is_none()
                && self.place.all().iter().all(Option::is_none);
        if let (None, None, &[column]) = (self.wide, self.variable, &self.values[..]) {
            let (title, is_chosen) = (&table.titles[column], layout.columns("value").next().is_some());
            let is_alone = table.names.iter().filter(|name| !layout.ignores(name)).count()
                == self.when.columns().len() + 1 + usize::from(self.sigma.is_some());
            let may_be_station = needs_place && is_alone && table.names[column] != "value";
            self.wide = match sink.variable_of_lone(title, is_chosen || may_be_station) {
                Some(_) => Some(Wide::Variables),
                None => may_be_station.then_some(Wide::Stations),
            };
        }
        if needs_place && self.wide != Some(Wide::Stations) && self.variable.is_none() {
            sink.reading.warnings.push(format!(
                "{}: no column gives a place; name one with --column station=NAME, or say --wide stations (the header has {:?})",
                table.place(table.header_line),
                table.titles
            ));
        }
    }

    fn describe(&self, table: &Reader) -> String {
        let titles = |columns: &mut dyn Iterator<Item = usize>| {
            columns.map(|column| format!("{:?}", table.titles[column])).collect::<Vec<_>>().join(", ")
        };
        let values = match self.wide {
            None => "value",
            Some(Wide::Stations) => "a station each",
            Some(Wide::Variables) => "a variable each",
        };
        let optional = |columns: &[Option<usize>]| titles(&mut columns.iter().flatten().copied());
        let roles = [
            ("time", titles(&mut self.when.columns().iter().copied())),
            (values, titles(&mut self.values.iter().copied())),
            ("sigma", optional(&[self.sigma])),
            ("variable", optional(&[self.variable])),
            ("place", optional(&self.place.all())),
            ("source", optional(&[self.source, self.level])),
        ];
        let separator = if let Separator::Character(character) = table.separator {
            format!("{character:?}")
        } else {
            "spaces".into()
        };
        let zone = self
            .calendar
            .zone
            .iana_name()
            .map_or_else(|| self.calendar.zone.to_offset(Timestamp::UNIX_EPOCH).to_string(), String::from);
        let lines: String = roles
            .iter()
            .filter(|role| !role.1.is_empty())
            .map(|(role, titles)| format!("\n  {role}: {titles}"))
            .collect();
        format!(
            "a table separated by {separator}, with its header at line {}, and times in {zone} unless they say otherwise{lines}",
            table.header_line
        )
    }

    fn parse(
        &self,
        table: &Reader,
        layout: &Layout,
        row: &Row,
        time: Timestamp,
    ) -> Result<Vec<(usize, Report)>> {
        let mut source = row.name(self.source);
        if let Some(level) = self.level.filter(|_| !row.text(self.level).is_empty()) {
            source = format!("{source} {}={}", table.names[level], row.text(self.level)).trim().into();
        }
        let sigma = table.number(row, self.sigma)?.unwrap_or(f64::NAN);
        let shared = Report {
            time,
            variable: row.name(self.variable),
            place: self.place.parse(table, row)?,
            source,
            value: f64::NAN,
            sigma,
        };
        let report = |(&column, mut report): (&usize, Report)| {
            if !layout.is_missing(&table.names[column], row.text(Some(column))) {
                report.value = table.number(row, Some(column))?.unwrap_or(f64::NAN);
            }
            match self.wide {
                Some(Wide::Stations) => report.place.station.clone_from(&table.titles[column]),
                Some(Wide::Variables) => report.variable.clone_from(&table.titles[column]),
                None => {}
            }
            Ok((column, report))
        };
        self.values.iter().zip(std::iter::repeat_n(shared, self.values.len())).map(report).collect()
    }
}

pub fn read(path: &Path, sink: &mut Sink) -> Result<()> {
    let layout = sink.layout;
    let wanted: Vec<String> = layout
        .columns("time")
        .take(1)
        .map(str::to_lowercase)
        .chain(aliases("time").iter().map(|&name| name.into()))
        .collect();
    let is_header = |names: &[String]| {
        names.len() > 1 && (names.iter().any(|name| wanted.contains(name)) || !parts(names).is_empty())
    };
    let mut table = Reader::open(
        path,
        sink.file.into(),
        layout.encoding()?,
        "a `time` column (name it with --column time=NAME)",
        &is_header,
    )?;
    let mut columns = Columns::find(&mut table, layout)?;
    columns.heed_title(&table, sink);
    table.names.iter().for_each(|name| sink.reading.saw(name));
    if columns.sigma.is_none() && layout.sigma.is_empty() && sink.needs_sigma {
        bail!(
            Invalid,
            "{}: the header has no `sigma` column; give the observations' error with --sigma",
            table.place(table.header_line)
        );
    }
    sink.reading.description = columns.describe(&table);
    // Most rows have the time of the row before.
    let mut last: Option<(String, Timestamp)> = None;
    while let Some(row) = table.next_row() {
        let reports = row.and_then(|row| {
            let mut parse = || {
                let text = row.text(columns.when.columns().first().copied());
                let time = match &last {
                    Some((before, time)) if before == text && columns.when.columns().len() == 1 => *time,
                    _ => {
                        last.insert((text.into(), columns.when.parse(&columns.calendar, &row).at("time")?)).1
                    }
                };
                columns.parse(&table, layout, &row, time)
            };
            parse().map(|reports| (row.line, reports)).map_err(|cause| cause.at(table.place(row.line)))
        });
        match reports {
            Ok((line, reports)) => reports
                .into_iter()
                .try_for_each(|(column, report)| sink.take(line, &table.titles[column], report))?,
            Err(cause) => sink.skip(cause)?,
        }
    }
    Ok(())
}
