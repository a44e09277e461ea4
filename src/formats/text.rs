//! Text files as people save them: any common encoding, line end and field separator.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Once;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

use crate::error::{Context, Result, bail};

pub fn read(path: &Path) -> Result<String> {
    decode(&std::fs::read(path).at(path.display())?).at(path.display())
}

/// The text, with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let encoding = detect(bytes)?;
    let text = encoding.decode(bytes).0;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() })
}

/// What the bytes mark or show. A legacy code page cannot be told from them, so the commonest is
/// taken, with a warning.
fn detect(mut bytes: impl Read) -> Result<&'static Encoding> {
    let mut piece = Vec::new();
    bytes.by_ref().take(1 << 16).read_to_end(&mut piece)?;
    match (Encoding::for_bom(&piece), &piece[..]) {
        (Some((encoding, _)), _) => return Ok(encoding),
        (_, [1..=255, 0, 1..=255, 0, ..]) => return Ok(UTF_16LE),
        (_, [0, 1..=255, 0, 1..=255, ..]) => return Ok(UTF_16BE),
        _ => {}
    }
    loop {
        // What is left may be the start of a character that the next piece completes.
        piece.drain(..Encoding::utf8_valid_up_to(&piece));
        let is_invalid = piece.len() > 3;
        if is_invalid || bytes.by_ref().take(1 << 16).read_to_end(&mut piece)? == 0 {
            if !piece.is_empty() {
                static WARNED: Once = Once::new();
                WARNED.call_once(|| tracing::warn!("a file is not UTF-8, and is read as windows-1252; if its names come out wrong, give --encoding or save it as UTF-8"));
            }
            return Ok(if piece.is_empty() { UTF_8 } else { WINDOWS_1252 });
        }
    }
}

/// A file's lines with their numbers, decoded as they are read.
pub struct Lines {
    source: BufReader<DecodeReaderBytes<File, Vec<u8>>>,
    number: u64,
    after_return: bool,
}

const LONGEST_LINE: usize = 1 << 24;

impl Lines {
    pub fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let encoding = encoding.map_or_else(|| detect(File::open(path)?), Ok)?;
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(Some(encoding))
            .bom_override(true)
            .strip_bom(true)
            .build(File::open(path)?);
        Ok(Self { source: BufReader::with_capacity(1 << 16, decoded), number: 0, after_return: false })
    }

    fn read_line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.source.fill_buf()?;
            let skipped =
                usize::from(std::mem::take(&mut self.after_return) && buffer.first() == Some(&b'\n'));
            let end =
                buffer[skipped..].iter().position(|byte| b"\r\n".contains(byte)).map(|end| skipped + end);
            line.extend_from_slice(&buffer[skipped..end.unwrap_or(buffer.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.source.consume(used);
            if line.len() > LONGEST_LINE {
                bail!(Io, "line {} is too long for this to be a table", self.number + 1);
            }
            if end.is_some() || used == 0 {
                return Ok(
                    (used > 0 || !line.is_empty()).then(|| String::from_utf8(line).unwrap_or_default())
                );
            }
        }
    }
}

impl Iterator for Lines {
    type Item = Result<(u64, String)>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.read_line().transpose()?;
        self.number += 1;
        Some(line.map(|line| (self.number, line)))
    }
}

/// Whether a spreadsheet would run it.
pub fn is_formula(cell: &str) -> bool {
    cell.starts_with(['=', '+', '-', '@', '\t', '\r'])
}

/// Whether it starts as a number or a date does.
pub fn is_numeric(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '.']).starts_with(|c: char| c.is_ascii_digit())
}

/// The character between the fields of a line, if it has one.
pub fn separator(line: &str) -> Option<char> {
    let unquoted: String = line.split('"').step_by(2).collect();
    [';', '\t', ',', '|'].into_iter().find(|&candidate| unquoted.trim().contains(candidate))
}

/// A number, possibly infinite or NaN. Where fields are not separated by commas, a comma may be
/// the decimal mark, unless it could as well be a thousands separator.
pub fn number(cell: &str, separator: Option<char>) -> Result<f64> {
    if let Ok(number) = cell.parse() {
        return Ok(number);
    }
    let mut text = cell.replace('\u{2212}', "-");
    let could_be_thousands = cell.split_once(',').is_some_and(|(whole, fraction)| {
        let whole = whole.trim_start_matches(['-', '+']);
        fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0')
    });
    if separator == Some(';') || !could_be_thousands {
        text = text.replacen(',', ".", 1);
    }
    match text.parse() {
        Ok(number) => Ok(number),
        Err(_) if could_be_thousands => {
            bail!(Invalid, "{cell:?} has a comma that may mark decimals or thousands; use a decimal point")
        }
        Err(_) => bail!(Invalid, "{cell:?} is not a number"),
    }
}

/// The integer that a number such as `3.0` stands for.
pub fn whole(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() <= 2f64.powi(53)).then_some(number as i64)
}

/// Whether a line is a comment. A spreadsheet's error values also start with `#`, and are data.
pub fn is_comment(line: &str) -> bool {
    const ERRORS: [&str; 7] = ["DIV/0!", "N/A", "NAME?", "NULL!", "NUM!", "REF!", "VALUE!"];
    // A cell that is too narrow for its number or date is filled with `#`.
    let is_overflow = separator(line)
        .is_some_and(|separator| line.trim_start_matches('#').starts_with(separator))
        && line.starts_with("###");
    line.strip_prefix('#').is_some_and(|rest| !ERRORS.iter().any(|error| rest.starts_with(error)))
        && !is_overflow
}
