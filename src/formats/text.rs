//! Text files as people save them: any common encoding, line end and field separator.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Context, Result, bail};

pub fn read(path: &Path) -> Result<String> {
    decode(&std::fs::read(path).at(path.display())?).at(path.display())
}

/// The text, with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if damaged {
        // A legacy code page cannot be told from its bytes, and a wrong guess would rename stations.
        let line = 1 + text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count();
        bail!(Invalid, "line {line} is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() })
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
