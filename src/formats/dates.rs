//! Times as people and agencies write them in tables.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::fmt::strtime;
use jiff::tz::{Offset, TimeZone};

use crate::error::{Result, bail, error};

/// How to read what a time's text leaves open.
#[derive(Clone)]
pub struct Calendar {
    pub zone: TimeZone,
    pub day_first: Option<bool>,
    /// In the manner of `strptime`.
    pub pattern: Option<String>,
}

/// An IANA name, or an offset such as `+01:00`.
pub fn zone(text: &str) -> Result<TimeZone> {
    let named = || {
        TimeZone::get(text).map_err(|_| {
            error!(Invalid, "{text:?} is not a time zone; write it like Europe/Amsterdam or +01:00")
        })
    };
    offset(text.trim_start_matches("UTC").trim_start_matches("GMT"))
        .map_or_else(named, |offset| Ok(TimeZone::fixed(offset)))
}

fn offset(text: &str) -> Option<Offset> {
    if ["", "z", "utc", "gmt"].contains(&text.to_lowercase().as_str()) {
        return Some(Offset::UTC);
    }
    let (sign, digits) = (if text.starts_with('-') { -1 } else { 1 }, text.strip_prefix(['+', '-'])?);
    let (hours, minutes) = digits
        .split_once(':')
        .or_else(|| digits.split_at_checked(2).filter(|_| digits.len() == 4))
        .unwrap_or((digits, "0"));
    let [hours, minutes] =
        [hours, minutes].map(|part| part.parse::<u8>().ok().filter(|&part| part < 60).map(i32::from));
    Offset::from_seconds(sign * (3600 * hours? + 60 * minutes?)).ok()
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// The date's words and numbers, and the time of day with whatever follows it.
fn halves(text: &str) -> (Vec<&str>, &str) {
    let clock =
        text.find(':').map(|colon| text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let after_t = text.as_bytes().windows(3).position(|around| {
        around[0].is_ascii_digit() && b"Tt".contains(&around[1]) && around[2].is_ascii_digit()
    });
    let (date, rest) = match (after_t, clock) {
        (Some(at), _) => (&text[..=at], &text[at + 2..]),
        (None, Some(at)) => text.split_at(at),
        (None, None) => text
            .rsplit_once(' ')
            .filter(|(date, clock)| date.len() >= 8 && !date.contains(' ') && !clock.is_empty())
            .unwrap_or((text, "")),
    };
    (date.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect(), rest.trim())
}

/// Whether a date such as `13/04/2026` has its day first, if it shows that.
pub fn shows_day_first(text: &str) -> Option<bool> {
    let [first, second, year] = halves(text).0[..] else { return None };
    let [first, second] = [first, second].map(|part| part.parse::<u8>().ok().filter(|_| year.len() == 4));
    (first? > 12 || second? > 12).then_some(first? > 12)
}

impl Calendar {
    pub fn parse(&self, text: &str) -> Result<Timestamp> {
        if let Some(pattern) = &self.pattern {
            let unfit = |cause| error!(Invalid, "{text:?} does not fit the time format {pattern:?}: {cause}");
            let parsed = strtime::parse(pattern, text).map_err(unfit)?;
            return parsed.to_timestamp().or_else(|_| self.place(parsed.to_datetime().map_err(unfit)?));
        }
        if let Ok(time) = text.parse() {
            return Ok(time);
        }
        let unreadable = || {
            error!(
                Invalid,
                "{text:?} is not a time; write it like 2026-03-01T12:00:00Z, or give --time-format"
            )
        };
        let (parts, mut clock) = halves(text);
        let month = |word: &str| {
            word.parse().ok().or_else(|| {
                (1..)
                    .zip(MONTHS)
                    .find(|(_, name)| word.len() >= 3 && name.starts_with(&word.to_lowercase()))
                    .map(|found| found.0)
            })
        };
        let is_word = |part: &str| part.starts_with(char::is_alphabetic);
        let [year, month_text, day] = match parts[..] {
            [digits]
                if digits.bytes().all(|byte| byte.is_ascii_digit())
                    && [8, 10, 12, 14].contains(&digits.len()) =>
            {
                clock = if digits.len() > 8 && clock.is_empty() {
                    &digits[8..]
                } else if digits.len() > 8 {
                    return Err(unreadable());
                } else {
                    clock
                };
                [&digits[..4], &digits[4..6], &digits[6..8]]
            }
            [year] if year.len() == 4 => [year, "1", "1"],
            [year, month] if year.len() == 4 && !text.contains('.') => [year, month, "1"],
            [year, month, day] if year.len() == 4 && !is_word(year) => [year, month, day],
            [month, day, year] if year.len() == 4 && is_word(month) => [year, month, day],
            [first, second, year] if year.len() == 4 => {
                let by_convention =
                    (is_word(second) || first == second || text.starts_with(&format!("{first}.")))
                        .then_some(true);
                match self.day_first.filter(|_| !is_word(second)).or(by_convention) {
                    Some(true) => [year, second, first],
                    Some(false) => [year, first, second],
                    None => bail!(
                        Invalid,
                        "{text:?} may have its day or its month first; say which with --dates day-first or --dates month-first"
                    ),
                }
            }
            [_, _, _] if parts.iter().all(|part| part.len() <= 3) => bail!(
                Invalid,
                "{text:?} has a year of two digits; give its form with --time-format, such as %d/%m/%y"
            ),
            _ => return Err(unreadable()),
        };
        let date = (|| Date::new(year.parse().ok()?, month(month_text)?, day.parse().ok()?).ok())()
            .ok_or_else(unreadable)?;
        let (seconds, offset) = time_of_day(clock).ok_or_else(unreadable)?;
        let civil = DateTime::from(date).checked_add(seconds).map_err(|_| unreadable())?;
        offset
            .map_or_else(|| self.place(civil), |offset| offset.to_timestamp(civil).map_err(|_| unreadable()))
    }

    pub fn place(&self, civil: DateTime) -> Result<Timestamp> {
        self.zone.to_ambiguous_timestamp(civil).unambiguous().map_err(|_| {
            error!(Invalid, "{civil} happens twice or never in this time zone, as the clocks change; give offsets in the file, or a fixed --time-zone")
        })
    }
}

/// The time since midnight, and the offset if the text has one.
fn time_of_day(text: &str) -> Option<(jiff::SignedDuration, Option<Offset>)> {
    let (digits, rest) =
        text.split_at(text.find(|c: char| !(c.is_ascii_digit() || ":.,".contains(c))).unwrap_or(text.len()));
    let (digits, fraction) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
    let fields: Vec<&str> = if digits.contains(':') || digits.len() == 1 {
        digits.split(':').collect()
    } else {
        (0..digits.len()).step_by(2).map(|i| digits.get(i..i + 2)).collect::<Option<_>>()?
    };
    let field = |i: usize, most: i64| {
        fields.get(i).map_or(Some(0), |field| field.parse().ok().filter(|value| (0..=most).contains(value)))
    };
    let (mut hour, rest) = (field(0, 24)?, rest.trim().to_lowercase());
    let after_noon = [("am", 0), ("pm", 12)]
        .into_iter()
        .find_map(|(mark, hours)| Some((rest.strip_prefix(mark)?.trim(), hours)));
    if let Some((_, hours)) = after_noon {
        hour = Some(hour).filter(|hour| (1..=12).contains(hour))? % 12 + hours;
    }
    let (seconds, rest) =
        (3600 * hour + 60 * field(1, 59)? + field(2, 59)?, after_noon.map_or(&*rest, |(rest, _)| rest));
    let nanos = format!("{fraction:0<9.9}")
        .parse()
        .ok()
        .filter(|_| fields.len() == 3 || fields.len() < 3 && fraction.is_empty())?;
    (seconds <= 86_400).then_some((
        jiff::SignedDuration::new(seconds, nanos),
        if rest.is_empty() { None } else { Some(offset(rest)?) },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calendar(zone_name: &str, day_first: Option<bool>) -> Calendar {
        Calendar { zone: zone(zone_name).unwrap(), day_first, pattern: None }
    }

    #[test]
    fn ordinary_and_compact_spellings_are_the_same_time() {
        let expected: Timestamp = "2026-03-04T15:30:00Z".parse().unwrap();
        let spellings = "2026-03-04 15:30|2026/3/4 15:30:00|2026.03.04 15:30:00.000|202603041530|20260304153000|20260304T1530Z|20260304 1530|04.03.2026 15:30|4-Mar-2026 3:30 PM|\
            March 4, 2026 15:30 UTC|4 march 2026 15:30|2026-03-04 16:30 +0100|2026-03-04T10:30-05|04/03/2026 15:30";
        for text in spellings.split('|') {
            assert_eq!(
                calendar("UTC", text.contains("04/03").then_some(true)).parse(text).unwrap(),
                expected,
                "{text}"
            );
        }
        assert_eq!(calendar("America/New_York", Some(false)).parse("3/4/2026 10:30").unwrap(), expected);
        assert_eq!(
            calendar("+01:00", None).parse("2026-03-03 24:00").unwrap(),
            "2026-03-03T23:00Z".parse().unwrap()
        );
        assert_eq!(
            Calendar { pattern: Some("%s".into()), ..calendar("UTC", None) }
                .parse("86400")
                .unwrap()
                .as_second(),
            86_400
        );
    }

    #[test]
    fn what_is_ambiguous_is_refused_with_the_flag_that_settles_it() {
        for (text, flag) in [
            ("03/04/2026", "--dates"),
            ("03/04/26", "--time-format"),
            ("1772638200", "--time-format"),
            ("46085.5", "--time-format"),
            ("2026-10-25 02:30", "--time-zone"),
            ("2026-01-01 12:00 EST", "--time-format"),
        ] {
            assert!(
                calendar("Europe/Paris", None).parse(text).unwrap_err().to_string().contains(flag),
                "{text}"
            );
        }
    }
}
