//! Tables with a header row, read a row at a time: delimited, or aligned with spaces.

use std::collections::VecDeque;
use std::path::Path;

use encoding_rs::Encoding;

use super::text::{self, Lines};
use crate::error::{Context, Result, bail};

/// Lines in which the header is looked for.
const PREAMBLE: usize = 1000;

/// What a cell says when it has no value.
const EMPTY: [&str; 10] = ["", "NA", "N/A", "#N/A", "null", "None", "M", "MM", "-", "--"];

#[derive(Clone, Copy, PartialEq)]
pub enum Separator {
    Character(char),
    /// Any run of spaces, except the one between a date and its time.
    Spaces,
    /// Two or more spaces.
    Gaps,
}

pub struct Row {
    pub line: u64,
    cells: Vec<String>,
}

impl Row {
    /// The cell, trimmed; empty where the file has no such column.
    pub fn text(&self, column: Option<usize>) -> &str {
        column.and_then(|column| self.cells.get(column)).map_or("", String::as_str)
    }

    /// A name, without the apostrophe that keeps a spreadsheet from taking it for something else.
    pub fn name(&self, column: Option<usize>) -> String {
        let cell = self.text(column);
        cell.strip_prefix('\'')
            .filter(|rest| text::is_formula(rest) || text::is_numeric(rest))
            .unwrap_or(cell)
            .into()
    }
}

pub struct Reader {
    file: String,
    lines: Lines,
    ahead: VecDeque<(u64, String)>,
    pub separator: Separator,
    pub header_line: u64,
    /// The columns as the file spells them, less their units; and those in lower case.
    pub titles: Vec<String>,
    pub names: Vec<String>,
    pub units: Vec<String>,
}

/// A title and the unit in brackets after it.
fn title_and_unit(cell: &str) -> (String, String) {
    match cell
        .split_once(['(', '['])
        .filter(|(title, unit)| !title.trim().is_empty() && unit.ends_with([')', ']']))
    {
        Some((title, unit)) => (title.trim().into(), unit[..unit.len() - 1].trim().into()),
        None => (cell.into(), String::new()),
    }
}

/// `None` where a quote is still open at the line's end.
fn split(line: &str, separator: Separator) -> Option<Vec<String>> {
    let trim = |cell: &str| cell.trim().to_string();
    let separator = match separator {
        Separator::Character(separator) if line.contains('"') => separator,
        Separator::Character(separator) => return Some(line.split(separator).map(trim).collect()),
        Separator::Gaps => return Some(line.split("  ").map(trim).filter(|cell| !cell.is_empty()).collect()),
        Separator::Spaces => ' ',
    };
    let (mut cells, mut is_quoted, mut characters) = (vec![String::new()], false, line.chars().peekable());
    while let Some(character) = characters.next() {
        let cell = cells.last_mut()?;
        match character {
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => cell.push('"'),
            '"' if is_quoted || cell.trim().is_empty() => is_quoted = !is_quoted,
            _ if character == separator && !is_quoted => cells.push(String::new()),
            _ => cell.push(character),
        }
    }
    if separator == ' ' {
        cells.retain(|cell| !cell.is_empty());
    }
    (!is_quoted).then(|| cells.iter().map(|cell| trim(cell)).collect())
}

/// Joins to the cell before it each unit in brackets, and, if `clocks`, each time of day.
fn rejoin(cells: Vec<String>, clocks: bool) -> Vec<String> {
    let mut joined: Vec<String> = Vec::new();
    for cell in cells {
        let is_clock = clocks
            && (cell.get(1..3).is_some_and(|start| start.contains(':'))
                || ["AM", "PM", "UTC"].contains(&cell.as_str()));
        match joined.last_mut() {
            Some(last) if is_clock || cell.starts_with(['(', '[']) => *last += &format!(" {cell}"),
            _ => joined.push(cell),
        }
    }
    joined
}

impl Reader {
    /// The header is the first line whose names satisfy `is_header`, which `wanted` describes.
    pub fn open(
        path: &Path,
        file: String,
        encoding: Option<&'static Encoding>,
        wanted: &str,
        is_header: &dyn Fn(&[String]) -> bool,
    ) -> Result<Self> {
        let mut lines = Lines::open(path, encoding).at(&file)?;
        let mut ahead: VecDeque<(u64, String)> =
            lines.by_ref().take(PREAMBLE).collect::<Result<_>>().at(&file)?;
        let header_at = |at: usize| {
            let line = ahead[at].1.trim_start_matches('#');
            let rows = || {
                ahead
                    .range(at + 1..)
                    .map(|row| &row.1)
                    .filter(|row| !text::is_comment(row) && !row.trim().is_empty())
                    .take(5)
            };
            let separators = text::separator(line)
                .map_or(vec![Separator::Spaces, Separator::Gaps], |character| {
                    vec![Separator::Character(character)]
                });
            separators.into_iter().find_map(|separator| {
                let cells = split(line, separator)
                    .map(|cells| if separator == Separator::Spaces { rejoin(cells, false) } else { cells })?;
                let names: Vec<String> =
                    cells.iter().map(|cell| title_and_unit(cell).0.to_lowercase()).collect();
                // Prose may have the word "time" too; a header has rows as wide as itself under it.
                let fits = rows().any(|row| {
                    Self::cells(row, separator, names.len()).is_some_and(|cells| cells.len() == names.len())
                });
                let is_plain =
                    matches!(separator, Separator::Character(_)) && line.len() == ahead[at].1.len();
                (is_header(&names)
                    && (fits || is_plain && rows().all(|row| text::separator(row) == text::separator(line))))
                .then_some((at, separator, cells, fits))
            })
        };
        // A comment is the header only where nothing else is.
        let candidates = |commented: bool| {
            (0..ahead.len())
                .filter(|&at| ahead[at].1.starts_with('#') == commented)
                .filter_map(header_at)
                .take(20)
                .collect::<Vec<_>>()
        };
        let best = |found: Vec<(usize, Separator, Vec<String>, bool)>| {
            found.iter().find(|header| header.3).or(found.first()).cloned()
        };
        let Some((at, separator, mut cells, _)) = best(candidates(false)).or_else(|| best(candidates(true)))
        else {
            bail!(
                Invalid,
                "{file}: no header with {wanted}; the first line is {:?}",
                format!("{:.80}", ahead.front().map_or("", |line| &line.1))
            );
        };
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        let is_row = |line: &str| {
            Self::cells(line, separator, cells.len()).is_some_and(|row| {
                row.len() == cells.len()
                    && 2 * row.iter().filter(|cell| text::is_numeric(cell)).count() >= row.len()
            })
        };
        let header_line = ahead[at].0;
        if let Some((above, _)) =
            ahead.drain(..=at).take(at).find(|(_, line)| !text::is_comment(line) && is_row(line))
        {
            bail!(
                Invalid,
                "{file} line {above}: this looks like a row, but the header is below it, at line {header_line}; move the header up"
            );
        }
        let (titles, units): (Vec<String>, _) = cells.iter().map(|cell| title_and_unit(cell)).unzip();
        Ok(Self {
            file,
            lines,
            ahead,
            separator,
            header_line,
            names: titles.iter().map(|title| title.to_lowercase()).collect(),
            titles,
            units,
        })
    }

    fn cells(line: &str, separator: Separator, expected: usize) -> Option<Vec<String>> {
        split(line, separator).map(|cells| {
            if separator == Separator::Spaces && cells.len() > expected { rejoin(cells, true) } else { cells }
        })
    }

    pub fn place(&self, line: u64) -> String {
        format!("{} line {line}", self.file)
    }

    /// The position of the column with the first of these names that any has.
    pub fn find(&self, names: &[&str]) -> Result<Option<usize>> {
        let Some(name) = names.iter().find(|&name| self.names.iter().any(|own| own == name)) else {
            return Ok(None);
        };
        if self.names.iter().filter(|own| own == name).count() > 1 {
            bail!(Invalid, "{}: the header has more than one `{name}` column", self.place(self.header_line));
        }
        Ok(self.names.iter().position(|own| own == name))
    }

    /// The first rows, without using them up.
    pub fn sample(&self) -> impl Iterator<Item = Row> {
        let lines = self.ahead.iter().filter(|(_, line)| !self.is_comment(line));
        let rows = lines.filter_map(|(line, text)| {
            Some(Row { line: *line, cells: Self::cells(text, self.separator, self.names.len())? })
        });
        rows.filter(|row| {
            row.cells.len() >= self.names.len() && row.cells.iter().any(|cell| !cell.is_empty())
        })
    }

    /// Passes over everything up to and including this line.
    pub fn skip_through(&mut self, line: u64) {
        self.ahead.retain(|(own, _)| *own > line);
    }

    /// A name such as `#12` may start a row.
    fn is_comment(&self, line: &str) -> bool {
        let is_name =
            || ["station", "variable", "source"].contains(&self.names[0].as_str()) && !line.starts_with("# ");
        text::is_comment(line)
            && !(is_name()
                && split(line, self.separator).is_some_and(|cells| cells.len() >= self.names.len()))
    }

    fn next_line(&mut self) -> Option<Result<(u64, String)>> {
        self.ahead.pop_front().map(Ok).or_else(|| self.lines.next())
    }

    /// An error of kind `Invalid` spoils only its own row.
    pub fn next_row(&mut self) -> Option<Result<Row>> {
        loop {
            let (line, text) = match self.next_line()?.at(&self.file) {
                Ok((_, text)) if self.is_comment(&text) => continue,
                Ok(line) => line,
                Err(cause) => return Some(Err(cause)),
            };
            let cells =
                Self::cells(&text, self.separator, self.names.len()).or_else(|| self.continue_quote(text));
            let Some(cells) = cells else {
                return Some(Err(crate::error::error!(
                    Invalid,
                    "{}: a quote is not closed",
                    self.place(line)
                )));
            };
            match cells.iter().rposition(|cell| !cell.is_empty()) {
                None => continue,
                Some(last) if last < self.names.len() && cells.len() >= self.names.len() => {
                    return Some(Ok(Row { line, cells }));
                }
                Some(_) => {
                    let (count, expected) = (cells.len(), self.names.len());
                    return Some(Err(crate::error::error!(
                        Invalid,
                        "{}: {count} cells under a header of {expected}; look for a stray separator",
                        self.place(line)
                    )));
                }
            }
        }
    }

    /// A quoted cell may hold a few line breaks. If the quote stays open, no line is used up.
    fn continue_quote(&mut self, mut text: String) -> Option<Vec<String>> {
        while self.ahead.len() < 20 {
            let Some(Ok(line)) = self.lines.next() else { break };
            self.ahead.push_back(line);
        }
        let more = self.ahead.iter().take(20).position(|(_, line)| line.contains('"'))?;
        let is_row = |line: &str| {
            split(&line.replace('"', ""), self.separator).is_some_and(|cells| cells.len() >= self.names.len())
        };
        if self.ahead.range(..=more).any(|(_, line)| is_row(line)) && is_row(&text) {
            return None;
        }
        self.ahead.range(..=more).for_each(|(_, line)| text += &format!("\n{line}"));
        split(&text, self.separator).inspect(|_| drop(self.ahead.drain(..=more)))
    }

    /// The cell's number, or `None` where it says that it has none.
    pub fn number(&self, row: &Row, column: Option<usize>) -> Result<Option<f64>> {
        let separator =
            if let Separator::Character(character) = self.separator { Some(character) } else { None };
        match (column, row.text(column)) {
            (Some(column), cell) if !EMPTY.iter().any(|empty| cell.eq_ignore_ascii_case(empty)) => {
                text::number(cell, separator).map(Some).at(&self.names[column])
            }
            _ => Ok(None),
        }
    }
}
