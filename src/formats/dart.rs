//! DART's `obs_seq` text files.

use std::collections::HashMap;
use std::path::Path;

use jiff::Timestamp;

use super::observations::{Place, Report, Sink};
use super::text::{self, Lines};
use crate::error::{Context, Result, bail, error};

const MISSING: f64 = -888_888.0;
/// From 1601, where DART's Gregorian calendar starts, to 1970.
const EPOCH_DAYS: i64 = 134_774;
/// The most words that one observation may have.
const MOST_WORDS: usize = 1 << 20;

/// Adds a line's words, with Fortran's repeat counts written out: `2*-1` is `-1 -1`.
fn add_words(line: &str, words: &mut Vec<String>) -> Result<()> {
    for word in line.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
        let (count, word) = word
            .split_once('*')
            .and_then(|(count, word)| Some((count.parse().ok()?, word)))
            .unwrap_or((1, word));
        if count > MOST_WORDS.saturating_sub(words.len()) || word.len() > 256 {
            bail!(Invalid, "this observation is too long to be real");
        }
        words.extend(std::iter::repeat_n(word.to_string(), count));
    }
    Ok(())
}

fn number(word: Option<&String>) -> Result<f64> {
    text::number(
        &word.ok_or_else(|| error!(Invalid, "the observation is cut short"))?.replace(['D', 'd'], "e"),
        None,
    )
}

fn integer(word: Option<&String>) -> Result<i64> {
    number(word).and_then(|number| {
        text::whole(number).ok_or_else(|| error!(Invalid, "{number} is not a whole number"))
    })
}

#[derive(Default)]
struct Header {
    types: HashMap<i64, String>,
    /// Which copy is the measurement, and how many observations there are.
    copy: usize,
    count: Option<i64>,
}

impl Header {
    fn parse(lines: &[String]) -> Result<Self> {
        let (mut header, mut words) = (Self::default(), Vec::new());
        let counts = lines
            .iter()
            .position(|line| line.contains("num_obs:"))
            .ok_or_else(|| error!(Invalid, "the header has no `num_obs:`"))?;
        for line in &lines[..counts] {
            if let [number, name] = line.split_whitespace().collect::<Vec<_>>()[..] {
                header.types.extend(number.parse().ok().map(|number| (number, name.into())));
            }
        }
        lines[..=counts].iter().try_for_each(|line| add_words(&line.replace(':', ": "), &mut words))?;
        let after = |label: &str| integer(words.iter().skip_while(|word| *word != label).nth(1));
        let mut copies = lines[counts + 1..].iter().take(after("num_copies:")?.max(0) as usize);
        header.copy = copies
            .position(|name| name.to_lowercase().contains("observation"))
            .ok_or_else(|| error!(Invalid, "none of its copies is the observation"))?;
        header.count = Some(after("num_obs:")?);
        Ok(header)
    }

    /// `words` follow `OBS n`: the copies, the quality flags, three links, the place, the type,
    /// whatever else the type has, and last the seconds, the days and the error's variance.
    fn report(&self, words: &[String]) -> Result<Report> {
        let find = |label: &str| {
            words
                .iter()
                .position(|word| word == label)
                .ok_or_else(|| error!(Invalid, "the observation has no `{label}`"))
        };
        let (definition, kind) = (find("obdef")?, find("kind")?);
        let ([.., seconds, days, variance], true) =
            (words, definition > self.copy && words.len() >= kind + 5)
        else {
            bail!(Invalid, "the observation is cut short")
        };
        let coordinate = |i: usize| number(words.get(definition + 2 + i));
        let (mut place, mut source) = (Place::default(), String::new());
        match words.get(definition + 1).map_or("", String::as_str) {
            "loc1d" => place.x = Some(coordinate(0)?),
            label @ ("loc3d" | "loc2s") => {
                (place.lon, place.lat) =
                    (Some(coordinate(0)?.to_degrees()), Some(coordinate(1)?.to_degrees().clamp(-90.0, 90.0)));
                let vertical = if label == "loc3d" { integer(words.get(definition + 5))? } else { -2 };
                if let Some(name) =
                    ["level", "pressure", "height", "scale height"].get(vertical.wrapping_sub(1) as usize)
                {
                    source = format!("{name}={}", coordinate(2)?);
                }
            }
            other => bail!(Invalid, "places of the kind `{other}` are not supported"),
        }
        let variable = match integer(words.get(kind + 1))? {
            // An identity observation: the negative of an element's number, from one.
            element @ ..0 => {
                place = Place { index: Some(-1 - element), ..Place::default() };
                ""
            }
            number => self
                .types
                .get(&number)
                .map(|name| name.trim_start_matches("RAW_STATE_VARIABLE"))
                .ok_or_else(|| error!(Invalid, "the header defines no type {number}"))?,
        };
        let (days, seconds) = (integer(Some(days))?, integer(Some(seconds))?);
        let time = (days - EPOCH_DAYS)
            .checked_mul(86_400)
            .and_then(|start| Timestamp::from_second(start.checked_add(seconds)?).ok());
        let value = Some(number(words.get(self.copy))?).filter(|&value| value != MISSING).unwrap_or(f64::NAN);
        Ok(Report {
            time: time.ok_or_else(|| error!(Invalid, "day {days} is not a valid time"))?,
            variable: variable.into(),
            place,
            source,
            value,
            sigma: number(Some(variance))?.sqrt(),
        })
    }
}

pub fn read(path: &Path, sink: &mut Sink) -> Result<()> {
    let (file, starts_one) = (sink.file, |line: &Result<(u64, String)>| {
        line.as_ref().is_ok_and(|line| line.1.trim_start().starts_with("OBS "))
    });
    let mut lines = Lines::open(path, sink.layout.encoding()?).at(file)?.peekable();
    let preamble = std::iter::from_fn(|| lines.next_if(|line| !starts_one(line)))
        .take(MOST_WORDS)
        .map(|line| line.map(|line| line.1));
    let header = preamble.collect::<Result<Vec<_>>>().and_then(|lines| Header::parse(&lines)).at(file)?;
    sink.reading.description = "a DART obs_seq file; the vertical place is each observation's source".into();
    let (mut count, mut is_scaled) = (0, sink.layout.x_scale.is_some());
    while let Some(start) = lines.next() {
        let (line, mut words, mut outcome) = (start.at(file)?.0, Vec::new(), Ok(()));
        while let Some(next) = lines.next_if(|line| !starts_one(line)) {
            outcome = outcome.and(add_words(&next.at(file)?.1, &mut words));
        }
        count += 1;
        match outcome.and_then(|()| header.report(&words)) {
            Ok(report) => {
                if report.place.x.is_some() && !std::mem::replace(&mut is_scaled, true) {
                    sink.reading.warnings.push(format!("{file}: its places run from 0 to 1 round a ring; give the ring's length with --x-scale"));
                }
                sink.take(line, "", report)?;
            }
            Err(cause) => sink.skip(cause.at(format_args!("{file} line {line}")))?,
        }
    }
    match header.count {
        Some(announced) if announced != count => sink.skip(error!(
            Invalid,
            "{file}: the header announces {announced} observations, and {count} follow"
        )),
        _ => Ok(()),
    }
}
