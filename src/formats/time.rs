//! Instants and spans as text.

use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};

use crate::error::{Result, bail, error};

/// An ISO 8601 date or time, and the offset that it was written with; UTC when it has none.
pub fn instant_and_offset(text: &str) -> Result<(Timestamp, Offset)> {
    let unreadable = || error!(Invalid, "{text:?} is not a time; write it like 2026-03-01T12:00:00Z");
    let pieces = Pieces::parse(text.strip_suffix(" UTC").unwrap_or(text)).map_err(|_| unreadable())?;
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        None if pieces.time_zone_annotation().is_none() => Offset::UTC,
        None => bail!(Invalid, "{text:?} names a time zone; give its offset, such as +01:00"),
    };
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    Ok((offset.to_timestamp(civil).map_err(|_| unreadable())?, offset))
}

pub fn instant(text: &str) -> Result<Timestamp> {
    Ok(instant_and_offset(text)?.0)
}

/// A length of time, not negative. Days are 24 hours long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Fixed(SignedDuration),
    Months(i64),
}

impl Period {
    /// With months of the Gregorian calendar's mean length.
    pub fn seconds(self) -> f64 {
        match self {
            Self::Fixed(duration) => duration.as_secs_f64(),
            Self::Months(months) => months as f64 * 365.2425 * 86_400.0 / 12.0,
        }
    }

    pub fn is_zero(self) -> bool {
        self == Self::Months(0) || self == Self::Fixed(SignedDuration::ZERO)
    }
}

impl std::str::FromStr for Period {
    type Err = crate::error::Error;

    fn from_str(text: &str) -> Result<Self> {
        let unreadable =
            || error!(Invalid, "{text:?} is not a span of time; write it like 30s, 10m, 6h, 1d, 1mo or 1y");
        let span: Span = text.trim().parse().map_err(|_| unreadable())?;
        if span.is_negative() {
            bail!(Invalid, "{text:?} is negative");
        }
        let months = 12 * i64::from(span.get_years()) + i64::from(span.get_months());
        let rest = span
            .years(0)
            .months(0)
            .to_duration(SpanRelativeTo::days_are_24_hours())
            .map_err(|_| unreadable())?;
        match months {
            0 => Ok(Self::Fixed(rest)),
            _ if rest.is_zero() => Ok(Self::Months(months)),
            _ => bail!(Invalid, "{text:?} mixes months with shorter units; use one or the other"),
        }
    }
}

impl std::fmt::Display for Period {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Fixed(duration) => write!(out, "{duration:#}"),
            Self::Months(months) => write!(out, "{months}mo"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_utc_unless_they_carry_an_offset() {
        for text in ["1970-01-02", "1970-01-02 00:00", "1970-01-02T00:00:00Z", "1970-01-02T05:30:00+05:30"] {
            assert_eq!(instant(text).unwrap().as_second(), 86_400, "{text}");
        }
        assert_eq!(instant("1969-12-31T23:59:59Z").unwrap().as_second(), -1);
        for text in ["03/04/2026", "2026-02-30", "", "2026-01-01T00:00[Europe/Paris]"] {
            assert!(instant(text).is_err(), "{text}");
        }
    }

    #[test]
    fn minutes_are_not_months() {
        assert_eq!("10m".parse::<Period>().unwrap(), Period::Fixed(SignedDuration::from_secs(600)));
        assert_eq!("1w".parse::<Period>().unwrap(), Period::Fixed(SignedDuration::from_hours(168)));
        assert_eq!("1y 2mo".parse::<Period>().unwrap(), Period::Months(14));
        for text in ["-1h", "1mo 1d", "6", "soon"] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
    }
}
