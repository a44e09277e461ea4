//! Observation files, read into reports that nothing has judged yet.

use std::path::Path;

use jiff::Timestamp;

use super::table::{self, Header, Row};
use super::{text, time};
use crate::error::{Context, Result, error};

/// Where something is, in any of the ways that a user may say it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place {
    pub station: String,
    pub index: Option<i64>,
    pub x: Option<f64>,
    pub y: Option<f64>,
    pub lat: Option<f64>,
    pub lon: Option<f64>,
}

/// One observation as it was sent. An absent value or sigma is NaN.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub time: Timestamp,
    pub variable: String,
    pub place: Place,
    pub source: String,
    pub value: f64,
    pub sigma: f64,
}

/// The columns that say where, which observation files and points files share.
pub(super) struct PlaceColumns {
    station: Option<usize>,
    index: Option<usize>,
    coordinates: [Option<usize>; 4],
}

impl PlaceColumns {
    pub fn find(header: &Header) -> Result<Self> {
        let (lat, lon) = (header.find(&["lat", "latitude"])?, header.find(&["lon", "longitude"])?);
        let coordinates = [header.find(&["x"])?, header.find(&["y"])?, lat, lon];
        Ok(Self { station: header.find(&["station"])?, index: header.find(&["index"])?, coordinates })
    }

    pub fn parse(&self, row: &Row) -> Result<Place> {
        let whole =
            |index| text::whole(index).ok_or_else(|| error!(Invalid, "index: {index} is not a whole number"));
        // Data frames write NaN for a cell that is not filled in.
        let cell =
            |column| Ok::<_, crate::error::Error>(row.number(column)?.filter(|number| !number.is_nan()));
        let [x, y, lat, lon] = self.coordinates.map(cell);
        let index = cell(self.index)?.map(whole).transpose()?;
        Ok(Place { station: row.text(self.station).into(), index, x: x?, y: y?, lat: lat?, lon: lon? })
    }
}

struct Columns {
    time: usize,
    value: usize,
    sigma: usize,
    variable: Option<usize>,
    source: Option<usize>,
    place: PlaceColumns,
}

/// Every report of a file, with its line number.
pub fn read(path: &Path) -> Result<Vec<(u64, Report)>> {
    let columns = |header: &Header| {
        Ok(Columns {
            time: header.require("time")?,
            value: header.require("value")?,
            sigma: header.require("sigma")?,
            variable: header.find(&["variable"])?,
            source: header.find(&["source"])?,
            place: PlaceColumns::find(header)?,
        })
    };
    table::read(path, "time", columns, |columns, row| {
        let report = Report {
            time: time::instant(row.text(Some(columns.time))).at("time")?,
            variable: row.text(columns.variable).into(),
            place: columns.place.parse(row)?,
            source: row.text(columns.source).into(),
            value: row.number(Some(columns.value))?.unwrap_or(f64::NAN),
            sigma: row.number(Some(columns.sigma))?.unwrap_or(f64::NAN),
        };
        Ok((row.line, report))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: impl AsRef<[u8]>) -> Result<Vec<(u64, Report)>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path())
    }

    #[test]
    fn a_spreadsheet_export_reads_like_the_plain_file() {
        let plain = parse("time,index,value,sigma\n2026-01-01T00:00:00Z,3,1.5,0.25\n").unwrap();
        let export = "\u{feff}Gauge readings\r\n Time ;INDEX;Value;Sigma;Note\r\n\r\n;;;;\r\n2026-01-01 00:00;3,0;1,5;\"0,25\";ok\r\n";
        let utf16: Vec<u8> = export.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [export.as_bytes(), &utf16] {
            assert_eq!(parse(bytes).unwrap(), [(5, plain[0].1.clone())]);
        }
    }

    #[test]
    fn rows_above_the_header_are_not_taken_for_a_title() {
        let message = parse("2026-01-01,0,1,1\ntime,index,value,sigma\n").unwrap_err().to_string();
        assert!(message.contains("line 1: this looks like a row"), "{message}");
    }

    #[test]
    fn an_unreadable_row_is_named_by_its_line_and_column() {
        for (row, expected) in [
            ("2026-01-01,1,abc,1", "line 4: value: \"abc\" is not a number"),
            ("01/02/2026,1,1,1", "line 4: time:"),
            ("2026-01-01,1.5,1,1", "line 4: index: 1.5 is not a whole number"),
            ("2026-01-01,1,1,5,1", "line 4: 5 cells under a header of 4"),
            ("2026-01-01,1,1", "line 4: 3 cells"),
            ("2026-01-01,1,1,\"1", "line 4: a quote is not closed"),
            ("#REF!,1,1,1", "line 4: time:"),
            ("########,1,1,1", "line 4: time:"),
            ("2026-01-01,1,\"1,234\",1", "decimals or thousands"),
        ] {
            let message =
                parse(format!("time,index,value,sigma\n# note\n\n{row}\n")).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
