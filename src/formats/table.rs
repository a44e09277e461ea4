//! Delimited text with a header row.

use std::path::Path;

use csv::StringRecord;

use super::text;
use crate::error::{Context, Result, bail, error};

pub struct Header {
    names: Vec<String>,
}

impl Header {
    /// The position of the column with one of these names.
    pub fn find(&self, names: &[&str]) -> Result<Option<usize>> {
        let mut matches = (0..self.names.len()).filter(|&i| names.contains(&self.names[i].as_str()));
        match (matches.next(), matches.next()) {
            (_, Some(_)) => bail!(Invalid, "the header has more than one `{}` column", names[0]),
            (found, None) => Ok(found),
        }
    }

    pub fn require(&self, name: &str) -> Result<usize> {
        self.find(&[name])?
            .ok_or_else(|| error!(Invalid, "the header has no `{name}` column; it has {:?}", self.names))
    }
}

pub struct Row<'a> {
    pub line: u64,
    cells: &'a StringRecord,
    header: &'a Header,
    separator: char,
}

impl Row<'_> {
    /// The cell, trimmed; empty where the file has no such column.
    pub fn text(&self, column: Option<usize>) -> &str {
        column.and_then(|column| self.cells.get(column)).unwrap_or_default().trim()
    }

    /// The cell's number, or `None` where it is empty.
    pub fn number(&self, column: Option<usize>) -> Result<Option<f64>> {
        match (column, self.text(column)) {
            (None, _) => Ok(None),
            (_, cell)
                if ["", "NA", "N/A", "#N/A", "null"].iter().any(|empty| cell.eq_ignore_ascii_case(empty)) =>
            {
                Ok(None)
            }
            (Some(column), cell) => {
                text::number(cell, Some(self.separator)).map(Some).at(&self.header.names[column])
            }
        }
    }
}

/// Reads every row after the header, which is the first line that has a column named `landmark`.
/// Empty lines, and lines that start with `#`, are skipped.
pub fn read<Columns, T>(
    path: &Path,
    landmark: &str,
    columns: impl FnOnce(&Header) -> Result<Columns>,
    mut parse: impl FnMut(&Columns, &Row) -> Result<T>,
) -> Result<Vec<T>> {
    let text = text::read(path)?;
    let file = path.display();
    let name = |cell: &str| cell.trim().trim_matches('"').trim().to_lowercase();
    let is_header =
        |line: &str| line.split(text::separator(line).unwrap_or(',')).any(|cell| name(cell) == landmark);
    let lines = || text.split_inclusive('\n');
    let Some(skipped) = lines().position(|line| !line.starts_with('#') && is_header(line)) else {
        let first = lines().next().unwrap_or_default().trim();
        bail!(Invalid, "{file}: no header with a `{landmark}` column; the first line is {first:.80?}");
    };
    let body = &text[lines().take(skipped).map(str::len).sum()..];
    let separator = body.lines().next().and_then(text::separator).unwrap_or(',');
    let mut reader =
        csv::ReaderBuilder::new().delimiter(separator as u8).flexible(true).from_reader(body.as_bytes());
    let unreadable = |error: csv::Error| error!(Invalid, "{file}: {error}");
    let header = Header { names: reader.headers().map_err(unreadable)?.iter().map(name).collect() };
    let named = header.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    let is_row = |line: &str| {
        let is_numeric =
            |cell: &str| cell.trim_start_matches([' ', '"', '-']).starts_with(|c: char| c.is_ascii_digit());
        !text::is_comment(line)
            && line.split(separator).count() == header.names.len()
            && 2 * line.split(separator).filter(|cell| is_numeric(cell)).count() >= named
    };
    if let Some(above) = lines().take(skipped).position(is_row) {
        bail!(
            Invalid,
            "{file} line {}: this looks like a row, but the header is below it, at line {}; move the header up",
            above + 1,
            skipped + 1
        );
    }
    let columns = columns(&header).at(format_args!("{file} line {}", skipped + 1))?;

    let (mut rows, mut cells) = (Vec::new(), StringRecord::new());
    while reader.read_record(&mut cells).map_err(unreadable)? {
        let filled = cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty()).last();
        let Some((last_filled, _)) = filled else { continue };
        // The reader's position is from before the empty lines that it passed over.
        let (byte, line) = cells.position().map_or((0, 0), |start| (start.byte() as usize, start.line()));
        let record = body[byte..].trim_start_matches('\n');
        let line = line + (skipped + body.len() - byte - record.len()) as u64;
        // A name such as `#12` may start a row.
        let is_name = ["station", "variable", "source"].contains(&header.names[0].as_str())
            && cells.len() >= named
            && !record.starts_with("# ");
        if text::is_comment(record.lines().next().unwrap_or_default()) && !is_name {
            if cells.iter().any(|cell| cell.contains('\n')) {
                bail!(Invalid, "{file} line {line}: this comment opens a quote that it does not close");
            }
            continue;
        }
        if cells.iter().any(|cell| cell.contains('\n') && (cell.contains(separator) || cell.ends_with('\n')))
        {
            bail!(Invalid, "{file} line {line}: a quote is not closed");
        }
        if cells.len() < named || last_filled >= header.names.len() {
            bail!(
                Invalid,
                "{file} line {line}: {} cells under a header of {named}; look for a stray separator or quote",
                cells.len()
            );
        }
        let row = Row { line, cells: &cells, header: &header, separator };
        rows.push(parse(&columns, &row).at(format_args!("{file} line {line}"))?);
    }
    Ok(rows)
}
