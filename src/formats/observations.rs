//! Observation files of any kind, streamed as reports that nothing has judged yet.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use jiff::Timestamp;

use super::layout::{Known, Layout, Wide};
use super::table::{Reader, Row};
use super::{dart, netcdf, observation_table, text};
use crate::error::{Context, Error, Kind, Result, error};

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
pub(super) struct PlaceColumns([Option<usize>; 6]);

impl PlaceColumns {
    pub fn find(column_of: &dyn Fn(&str) -> Result<Option<usize>>) -> Result<Self> {
        let [station, index, x, y, lat, lon] = ["station", "index", "x", "y", "lat", "lon"].map(column_of);
        Ok(Self([station?, index?, x?, y?, lat?, lon?]))
    }

    pub fn all(&self) -> [Option<usize>; 6] {
        self.0
    }

    pub fn parse(&self, table: &Reader, row: &Row) -> Result<Place> {
        let whole =
            |index| text::whole(index).ok_or_else(|| error!(Invalid, "index: {index} is not a whole number"));
        // Data frames write NaN for a cell that is not filled in.
        let [index, x, y, lat, lon] = [1, 2, 3, 4, 5]
            .map(|role| Ok::<_, Error>(table.number(row, self.0[role])?.filter(|number| !number.is_nan())));
        Ok(Place {
            station: row.name(self.0[0]),
            index: index?.map(whole).transpose()?,
            x: x?,
            y: y?,
            lat: lat?,
            lon: lon?,
        })
    }
}

/// How a file was understood.
#[derive(Default)]
pub struct Reading {
    pub description: String,
    pub reports: u64,
    /// Rows that could not be parsed, and why the first could not.
    pub skipped: (u64, Option<Error>),
    pub warnings: Vec<String>,
    /// Those of the layout's names that the file does not have.
    pub unmatched: Vec<String>,
}

impl Reading {
    pub(super) fn saw(&mut self, name: &str) {
        self.unmatched.retain(|other| !other.eq_ignore_ascii_case(name));
    }
}

/// Values that stand for "missing" in many files, and are seldom measured twice.
const SENTINELS: [f64; 12] =
    [99.0, 999.0, 9999.0, 99999.0, 999999.0, 99.9, 99.99, 999.9, 999.99, 9999.9, 888888.0, 32768.0];

/// Completes reports from the layout, and hands them on with their line numbers.
pub(super) struct Sink<'a> {
    pub file: &'a str,
    pub layout: &'a Layout,
    pub needs_sigma: bool,
    pub reading: Reading,
    suspects: BTreeMap<(String, String), u64>,
    take: &'a mut dyn FnMut(u64, Report) -> Result<()>,
}

impl Sink<'_> {
    /// The variable that a file's only values are of, if their title says so.
    pub fn variable_of_lone(&mut self, title: &str, is_chosen: bool) -> Option<String> {
        let (layout, name) = (self.layout, self.layout.renamed(title).unwrap_or(title));
        if name.eq_ignore_ascii_case("value") || layout.variable.is_some() {
            return None;
        }
        let Some(Known { variables, quantities, .. }) = &layout.system else { return Some(title.into()) };
        if variables.iter().any(|variable| variable.eq_ignore_ascii_case(name))
            || quantities.iter().any(|quantity| quantity == name)
        {
            return Some(title.into());
        }
        if !is_chosen && !variables.is_empty() {
            self.reading.warnings.push(format!(
                "{}: the system has no variable {title:?}, so each value is taken as of the one at its place ({}); if that is right, say --column 'value={title}'",
                self.file,
                variables.join(" or ")
            ));
        }
        None
    }

    /// `column` is what the file calls the value.
    pub fn take(&mut self, line: u64, column: &str, mut report: Report) -> Result<()> {
        let (layout, mut former) = (self.layout, [None, None]);
        let defaults = [&layout.variable, &layout.station];
        for ((name, default), former) in
            [&mut report.variable, &mut report.place.station].into_iter().zip(defaults).zip(&mut former)
        {
            let new = layout.renamed(name).or(default.as_deref().filter(|_| name.is_empty()));
            *former = new.map(|new| std::mem::replace(name, new.into()));
        }
        // A setting may name any of these.
        let [old_variable, old_station] = former.each_ref().map(|name| name.as_deref().unwrap_or_default());
        let names = [&report.place.station, old_station, &report.variable, old_variable, column];
        names.iter().for_each(|name| self.reading.saw(name));
        if names[..4].iter().any(|name| layout.ignores(name)) {
            return Ok(());
        }
        // A code such as -999.9 in single precision is not that number in double.
        let single = report.value as f32;
        let value = Some(single)
            .filter(|&single| {
                f64::from(single) == report.value && single.fract() != 0.0 || single.abs() >= 1e20
            })
            .and_then(|single| single.to_string().parse().ok());
        let spellings = [Some(report.value), value];
        let is_code = |text: String| names.iter().any(|name| layout.is_missing(name, &text));
        if !layout.missing.is_empty() && spellings.iter().flatten().map(f64::to_string).any(is_code) {
            report.value = f64::NAN;
        } else if let Some(value) = spellings
            .into_iter()
            .flatten()
            .find(|value| SENTINELS.contains(&value.abs()) || value.abs() >= 1e20 && value.is_finite())
        {
            *self
                .suspects
                .entry((column.into(), format!("{value:?}").trim_end_matches(".0").into()))
                .or_default() += 1;
        }
        report.sigma = layout.sigma_of(&names, report.sigma);
        report.place.x = report.place.x.map(|x| x * layout.x_scale.unwrap_or(1.0));
        self.reading.reports += 1;
        (self.take)(line, report)
    }

    /// A row cannot be parsed. That ends the reading, unless the layout says to go on.
    pub fn skip(&mut self, cause: Error) -> Result<()> {
        match (cause.kind, self.layout.skip_bad_rows) {
            // Rows that another flag would make readable are not bad ones.
            _ if cause.to_string().contains("--dates") => return Err(cause),
            (Kind::Invalid, true) => {}
            (Kind::Invalid, false) => {
                return Err(error!(Invalid, "{cause} (--skip-bad-rows skips such rows)"));
            }
            _ => return Err(cause),
        }
        self.reading.skipped.0 += 1;
        self.reading.skipped.1.get_or_insert(cause);
        Ok(())
    }
}

/// Reads a table, a DART file or a NetCDF file, which messages call `file`.
pub fn read(
    path: &Path,
    file: &str,
    layout: &Layout,
    needs_sigma: bool,
    take: &mut dyn FnMut(u64, Report) -> Result<()>,
) -> Result<Reading> {
    let mut start = Vec::new();
    std::fs::File::open(path).and_then(|opened| opened.take(256).read_to_end(&mut start)).at(file)?;
    let reading = Reading { unmatched: layout.names().map(String::from).collect(), ..Reading::default() };
    let mut sink = Sink { file, layout, needs_sigma, reading, suspects: BTreeMap::new(), take };
    let letters: Vec<u8> = start.iter().copied().filter(u8::is_ascii_graphic).collect();
    let is_netcdf = netcdf::is_netcdf(&start);
    if is_netcdf || letters.starts_with(b"obs_sequence") {
        let unused = [
            ("column", layout.column.len() > if is_netcdf { layout.columns("value").count() } else { 0 }),
            ("wide", layout.wide == Some(Wide::Stations)),
            ("time-zone", layout.time_zone.is_some()),
            ("dates", layout.dates.is_some()),
            ("time-format", layout.time_format.is_some()),
        ];
        for (flag, _) in unused.into_iter().filter(|flag| flag.1) {
            sink.reading
                .warnings
                .push(format!("{file}: --{flag} is for tables, and has no effect on this file"));
        }
        (if is_netcdf { netcdf::read_observations } else { dart::read })(path, &mut sink)?;
    } else {
        observation_table::read(path, &mut sink)?;
    }
    for ((column, value), count) in sink.suspects.iter().filter(|(_, count)| **count > 1) {
        let (within, flag) = if column.is_empty() {
            (String::new(), value.clone())
        } else {
            (format!(" in {column:?}"), format!("'{column}={value}'"))
        };
        sink.reading.warnings.push(format!("{file}: {value} appears {count} times{within}, and is taken as measured; if it means missing, say --missing {flag}"));
    }
    Ok(sink.reading)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_as(bytes: impl AsRef<[u8]>, layout: &str) -> Result<(Vec<(u64, Report)>, Reading)> {
        let (file, mut reports) = (tempfile::NamedTempFile::new().unwrap(), Vec::new());
        std::fs::write(&file, bytes).unwrap();
        let mut take = |line, report| {
            reports.push((line, report));
            Ok(())
        };
        let system = Some(Known { variables: Vec::new(), quantities: Vec::new(), size: 1 });
        read(
            file.path(),
            "file",
            &Layout { system, ..Layout::from_table(&layout.parse().unwrap())? },
            true,
            &mut take,
        )
        .map(|reading| (reports, reading))
    }

    /// Each report as `time variable station value sigma`.
    fn rows(bytes: impl AsRef<[u8]>, layout: &str) -> Vec<String> {
        let line = |(_, report): (u64, Report)| {
            format!(
                "{} {} {} {} {}",
                report.time.strftime("%F %R"),
                report.variable,
                report.place.station,
                report.value,
                report.sigma
            )
        };
        parse_as(bytes, layout).unwrap().0.into_iter().map(line).collect()
    }

    #[test]
    fn every_way_of_saving_a_table_reads_like_the_clean_file() {
        let expected = ["2026-01-13 06:00  Sète 1.5 0.25", "2026-01-13 07:00  Sète NaN 0.25"];
        let export = "\u{feff}Gauge readings, by time\r\n Time ;STATION;Value (m);Sigma;Note\r\n\r\n;;;;\r\n13.01.2026 06:00;Sète;1,5;\"0,25\";\"a;\r\nb\"\r\n13.01.2026 07:00;Sète;NA;0,25;\r\n";
        for bytes in [
            "time,station,value,sigma\n2026-01-13T06:00:00Z,Sète,1.5,0.25\n2026-01-13T07:00:00Z,Sète,,0.25\n".into(),
            export.into(),
            export.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            b"date\ttime\tsite\tlevel\tsigma\r\tUTC\t\tm\tm\r13/01/2026\t06:00\tS\xe8te\t1.5\t.25\r13/01/2026\t07:00\tS\xe8te\tM\t.25".to_vec(),
            "# time series\ntime              station  value [m]  sigma\n2026-01-13 06:00  Sète     1.5        0.25\n2026-01-13 07:00  Sète     MM         0.25\n".into(),
            "year,month,day,hour,station,value,sigma\n2026,1,13,6,Sète,1.5,0.25\n2026,1,13,7.0,Sète,nan,0.25".into(),
        ] {
            assert_eq!(rows(bytes, ""), expected);
        }
    }

    #[test]
    fn files_in_the_agencies_forms_are_read() {
        let buoy = "#YY  MM DD hh mm WDIR WSPD\n#yr  mo dy hr mn degT m/s\n2025 06 05 13 10  99   MM\n2025 06 05 13 20 999  4.5\n";
        let expected = [
            "2025-06-05 13:10 WDIR b 99 5",
            "2025-06-05 13:10 wind b NaN 0.5",
            "2025-06-05 13:20 WDIR b NaN 5",
            "2025-06-05 13:20 wind b 4.5 0.5",
        ];
        assert_eq!(
            rows(buoy, "station = 'b'\nsigma = ['5', 'wind=0.5']\nmissing.WDIR = 999\nrename.WSPD = 'wind'"),
            expected
        );
        let river = "# Daily values by date, at one site\nagency_cd\tsite_no\tdatetime\t01_00060\t01_00060_cd\n5s\t15s\t20d\t14n\t10s\nX\t0123\t2025-09-01\t191\tA\n";
        assert_eq!(rows(river, "sigma = 9\ntime_zone = '-05:00'"), ["2025-09-01 05:00  0123 191 9"]);
        let tide = "Date Time, Water Level, Sigma, F, Quality \n2025-05-06 00:06,1.73,0.04,0,v\n";
        assert_eq!(rows(tide, "column.value = 'water level'"), ["2025-05-06 00:06   1.73 0.04"]);
        assert_eq!(
            rows("time,A,B,C\n2025-01-01,1,2,3", "sigma = 1\nignore = 'B'"),
            ["2025-01-01 00:00  A 1 1", "2025-01-01 00:00  C 3 1"]
        );
        let depths =
            parse_as("station,depth,time,t\n,m,UTC,degC\nr,5,2025-01-01,9\nr,10,2025-01-01,8", "sigma = 1")
                .unwrap()
                .0;
        assert_eq!([&depths[0].1.source, &depths[1].1.source], ["depth=5", "depth=10"]);
    }

    const DART: &str = " obs_sequence\nobs_type_definitions\n 1\n 7 AIR_TEMPERATURE\n num_copies: 2 num_qc: 1\n num_obs: 2 max_num_obs: 2\ntruth\nobservations\nQC\n first: 1 last: 2
        OBS 1\n 280.0\n 2.815D+002\n 0.0\n -1 2 -1\nobdef\nloc3d\n 3.141592653589793 0.7853981633974483 85000.0 2\nkind\n 7\nexternal_FO 2 1\n 1.0 2.0\n 21600 134775\n 4.0
        OBS 2\n 1.0\n -888888.0\n 0.0\n 1 2*-1\nobdef\nloc1d\n 0.5\nkind\n -3\n 2*0\n 1.0\n";

    #[test]
    fn a_dart_file_is_read_with_its_repeat_counts() {
        assert_eq!(rows(DART, ""), ["1970-01-02 06:00 AIR_TEMPERATURE  281.5 2", "1601-01-01 00:00   NaN 1"]);
        let reports = parse_as(DART, "").unwrap().0;
        assert_eq!(
            (reports[0].1.place.lat, reports[0].1.place.lon, &*reports[0].1.source, reports[1].1.place.index),
            (Some(45.0), Some(180.0), "pressure=85000", Some(2))
        );
        assert!(parse_as(DART.replace("2*-1", "99999999999*-1"), "").is_err());
    }

    #[test]
    fn what_cannot_be_read_is_named_with_its_line_and_cause() {
        let under_header = |row: &str| format!("time,index,value,sigma\n# note\n\n{row}\n2026-01-01,1,1,1\n");
        for (text, expected) in [
            (under_header("2026-01-01,1,abc,1"), "line 4: value: \"abc\" is not a number"),
            (under_header("2026-01-01,1.5,1,1"), "line 4: index: 1.5 is not a whole number"),
            (under_header("2026-01-01,1,1,5,1"), "line 4: 5 cells under a header of 4"),
            (under_header("2026-01-01,1,1"), "line 4: 3 cells"),
            (under_header("2026-01-01,1,1,\"1"), "line 4: a quote is not closed"),
            (under_header("#REF!,1,1,1"), "line 4: time:"),
            (under_header("########,1,1,1"), "line 4: time:"),
            (under_header("2026-01-01,1,\"1,234\",1"), "decimals or thousands"),
        ] {
            let message = parse_as(&text, "").err().unwrap().to_string();
            assert!(message.contains(expected), "{message}");
            let (reports, reading) = parse_as(&text, "skip_bad_rows = true").unwrap();
            assert_eq!((reports.len(), reading.skipped.0), (1, 1));
        }
        for (text, expected) in [
            ("2026-01-01,0,1,1\ntime,index,value,sigma\n", "line 1: this looks like a row"),
            ("time,index,value\n2026-01-01,0,1", "--sigma"),
            ("time (LST),value,sigma\n2026-01-01,0,1", "--time-zone"),
            ("time (local time),value,sigma\n2026-01-01,0,1", "--time-zone"),
            (
                "time,value,sigma\n01/02/2026,0,1",
                "line 2: time: \"01/02/2026\" may have its day or its month first",
            ),
            ("year,month,day,time,value,sigma\n2026,1,1,01:00,0,1", "\"time\" looks like a part"),
            ("date,hour,minute,value,sigma\n2026-01-01,01,30,0,1", "\"minute\" looks like a part"),
            ("date,hh,mm,value,sigma\n2026-01-01,01,30,0,1", "\"hh\" looks like a part"),
            ("year,doy,hour,value,sigma\n2026,40,1,0,1", "\"doy\" looks like a part"),
            ("time,level,flag,sigma\n2026-01-01,0,1,1", "--column value=NAME"),
        ] {
            assert!(
                parse_as(text, "skip_bad_rows = true").err().unwrap().to_string().contains(expected),
                "{text}"
            );
        }
    }

    #[test]
    fn a_zone_in_the_header_counts() {
        for zone in ["Europe/Amsterdam", "GMT+1", "+01:00", "UTC+1"] {
            assert_eq!(
                rows(format!("time ({zone}),value,sigma\n2026-01-01 02:00,3,1"), ""),
                ["2026-01-01 01:00   3 1"]
            );
        }
    }

    #[test]
    fn a_setting_may_name_the_variable_or_the_station_before_or_after_renaming() {
        let text = "time,variable,station,value,sigma\n2026-01-01,h,W1,-999.9000244140625,1";
        for name in ["h", "W1", "weir"] {
            let with = |setting: String| rows(text, &format!("rename.W1 = 'weir'\n{setting}"));
            assert_eq!(
                with(format!("missing.{name} = -999.9\nsigma.{name} = 5")),
                ["2026-01-01 00:00 h weir NaN 5"]
            );
            assert!(with(format!("ignore = '{name}'")).is_empty());
        }
    }

    #[test]
    fn a_repeated_code_that_was_not_declared_draws_a_warning() {
        let text = "time,value,sigma\n2026-01-01,-9999,1\n2026-01-02,-9999.0,1\n2026-01-03,999,1";
        assert!(
            matches!(&parse_as(text, "").unwrap().1.warnings[..], [warning] if warning.contains("--missing 'value=-9999'"))
        );
        assert!(parse_as(text, "missing = -9999").unwrap().1.warnings.is_empty());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_names_and_values_survive_any_separator(
            cells in prop::collection::vec(("[a-zé][a-z0-9 ,;\"|]{0,8}[a-z]", -1e9..1e9f64), 1..6),
            separator in "[,;\t|]",
            end in "\n|\r\n|\r",
        ) {
            let row = |(name, value): &(String, f64)| ["2026-01-01".into(), format!("\"{}\"", name.replace('"', "\"\"")), value.to_string(), "1".into()].join(&separator) + &end;
            let text = ["time", "station", "value", "sigma"].join(&separator) + &end + &cells.iter().map(row).collect::<String>();
            let read: Vec<_> = parse_as(text, "").unwrap().0.into_iter().map(|(_, report)| (report.place.station, report.value)).collect();
            prop_assert_eq!(read, cells);
        }

        #[test]
        fn damage_never_makes_more_reports_than_there_is_room_for(edits in prop::collection::vec((0..400usize, any::<u8>()), 1..8), is_dart: bool) {
            let mut bytes = if is_dart { DART } else { "#YY MM DD hh A B\n2025 06 05 13 1 \"2\"\n2025 06 05 14 3 4\n" }.as_bytes().to_vec();
            let len = bytes.len();
            edits.into_iter().for_each(|(at, byte)| bytes[at % len] = byte);
            prop_assert!(parse_as(bytes, "sigma = 1\nskip_bad_rows = true").map_or(0, |read| read.0.len()) <= 12);
        }
    }
}
