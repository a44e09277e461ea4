//! What a user says about observation files: which column is what, and what the files leave out.

use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail, error};

/// The flags, and equally the keys of a system file's `files` table.
#[derive(Args, Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Reading the files")]
pub struct Layout {
    /// Which column has a role, such as value=level or station=site; the roles are time, value,
    /// sigma, variable, source, station, index, x, y, lat and lon. Several values make a wide table
    #[arg(long, value_name = "ROLE=NAME")]
    pub column: Vec<String>,

    /// What the columns of a wide table stand for [default: variables if the rows have a place, else stations]
    #[arg(long, value_name = "WHAT")]
    pub wide: Option<Wide>,

    /// Leave out this column, variable or station
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub ignore: Vec<String>,

    /// Call a variable or station by another name, such as WSPD=wind
    #[arg(long, value_name = "OLD=NEW")]
    pub rename: Vec<String>,

    /// The error of every value, or of one variable or station as NAME=SIGMA, in place of a column
    #[arg(long, value_name = "SIGMA")]
    pub sigma: Vec<String>,

    /// How many of the last sigmas are the system's, which yield to a file's own.
    #[arg(skip)]
    #[serde(skip)]
    pub fallbacks: usize,

    /// The station of rows that name none
    #[arg(long, value_name = "NAME")]
    pub station: Option<String>,

    /// The variable of rows that name none
    #[arg(long, value_name = "NAME")]
    pub variable: Option<String>,

    /// A code for a missing value, everywhere or in one column as NAME=CODE
    #[arg(long, value_name = "CODE", value_delimiter = ',', allow_hyphen_values = true)]
    pub missing: Vec<String>,

    /// The zone of times that have no offset, such as Europe/Amsterdam or +01:00 [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,

    /// How to read 03/04/2026
    #[arg(long, value_name = "ORDER")]
    pub dates: Option<DateOrder>,

    /// The form of the times, as for strptime; %s is seconds since 1970
    #[arg(long, value_name = "PATTERN")]
    pub time_format: Option<String>,

    /// Multiplies every x; a DART file's one-dimensional places need the length of the ring
    #[arg(long, value_name = "FACTOR")]
    pub x_scale: Option<f64>,

    /// The encoding, such as windows-1250 [default: UTF-8, UTF-16, or else windows-1252]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,

    /// Skip and count rows that cannot be parsed, and do not stop at the first
    #[arg(long)]
    pub skip_bad_rows: bool,

    /// Absent where the files are to define the system.
    #[arg(skip)]
    #[serde(skip)]
    pub system: Option<Known>,
}

/// What reading needs to know of the system that the files are for.
#[derive(Clone, Debug, PartialEq)]
pub struct Known {
    /// The grid's, if it names them.
    pub variables: Vec<String>,
    /// The other quantities that can be observed.
    pub quantities: Vec<String>,
    pub size: usize,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Wide {
    Stations,
    Variables,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

const ROLES: [(&str, &[&str]); 11] = [
    (
        "time",
        &[
            "time",
            "datetime",
            "date time",
            "date_time",
            "date/time",
            "timestamp",
            "valid_time",
            "time_utc",
            "date",
        ],
    ),
    ("value", &["value"]),
    ("sigma", &["sigma"]),
    ("variable", &["variable"]),
    ("source", &["source"]),
    ("station", &["station", "station_id", "station id", "site", "site_no", "site_id", "cell"]),
    ("index", &["index"]),
    ("x", &["x", "x_km", "x_m"]),
    ("y", &["y", "y_km", "y_m"]),
    ("lat", &["lat", "latitude"]),
    ("lon", &["lon", "longitude", "long"]),
];

/// The names that a column with this role may have, the likeliest first.
pub fn aliases(role: &str) -> &'static [&'static str] {
    ROLES.iter().find(|known| known.0 == role).map_or(&[], |known| known.1)
}

fn pairs(list: &[String]) -> impl Iterator<Item = (&str, &str)> {
    list.iter().map(|entry| {
        entry.rsplit_once('=').map_or(("", entry.trim()), |(name, value)| (name.trim(), value.trim()))
    })
}

impl Layout {
    /// From a `files` table. A list may be given as one value, and pairs as a table.
    pub fn from_table(table: &toml::Table) -> Result<Self> {
        let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let list = |value: &toml::Value| -> Vec<String> {
            value.as_array().map_or_else(|| vec![plain(value)], |values| values.iter().map(plain).collect())
        };
        let mut table = table.clone();
        for (_, value) in table
            .iter_mut()
            .filter(|(key, _)| ["column", "ignore", "rename", "sigma", "missing"].contains(&key.as_str()))
        {
            *value = value
                .as_table()
                .map_or_else(
                    || list(value),
                    |pairs| {
                        pairs
                            .iter()
                            .flat_map(|(name, values)| {
                                list(values).into_iter().map(move |value| format!("{name}={value}"))
                            })
                            .collect()
                    },
                )
                .into();
        }
        let layout: Self =
            table.try_into().map_err(|cause: toml::de::Error| error!(Invalid, "{}", cause.message()))?;
        layout.check().map(|()| layout)
    }

    /// These settings, with `defaults` for what they leave open.
    pub fn or(self, defaults: Self) -> Self {
        let both = |own: Vec<String>, mut others: Vec<String>| {
            others.retain(|other| {
                pairs(&own).all(|(name, _)| !name.is_empty() && !other.starts_with(&format!("{name}=")))
            });
            [own, others].concat()
        };
        let (own, sigma) = (self.sigma.len(), both(self.sigma, defaults.sigma));
        Self {
            fallbacks: sigma.len() - own,
            sigma,
            column: both(self.column, defaults.column),
            wide: self.wide.or(defaults.wide),
            ignore: [self.ignore, defaults.ignore].concat(),
            rename: both(self.rename, defaults.rename),
            station: self.station.or(defaults.station),
            variable: self.variable.or(defaults.variable),
            missing: [self.missing, defaults.missing].concat(),
            time_zone: self.time_zone.or(defaults.time_zone),
            dates: self.dates.or(defaults.dates),
            time_format: self.time_format.or(defaults.time_format),
            x_scale: self.x_scale.or(defaults.x_scale),
            encoding: self.encoding.or(defaults.encoding),
            skip_bad_rows: self.skip_bad_rows || defaults.skip_bad_rows,
            system: defaults.system,
        }
    }

    pub fn check(&self) -> Result<()> {
        if let Some(entry) = self
            .column
            .iter()
            .find(|entry| entry.split_once('=').is_none_or(|(role, _)| aliases(role).is_empty()))
        {
            bail!(
                Invalid,
                "column {entry:?}: expected ROLE=NAME, where the role is one of {}",
                ROLES.map(|role| role.0).join(", ")
            );
        }
        if let Some((_, sigma)) =
            pairs(&self.sigma).find(|(_, sigma)| !sigma.parse::<f64>().is_ok_and(|sigma| sigma > 0.0))
        {
            bail!(Invalid, "sigma {sigma:?}: expected a positive number");
        }
        if pairs(&self.rename).any(|(old, _)| old.is_empty()) {
            bail!(Invalid, "rename: expected OLD=NEW");
        }
        self.encoding()?;
        self.time_zone.as_deref().map(super::dates::zone).transpose().map(drop)
    }

    pub fn encoding(&self) -> Result<Option<&'static encoding_rs::Encoding>> {
        let find = |name: &String| {
            encoding_rs::Encoding::for_label_no_replacement(name.as_bytes())
                .ok_or_else(|| error!(Invalid, "there is no encoding {name:?}"))
        };
        self.encoding.as_ref().map(find).transpose()
    }

    /// The columns that were given a role.
    pub fn columns(&self, role: &str) -> impl Iterator<Item = &str> {
        self.column.iter().filter_map(move |entry| {
            entry.split_once('=').filter(|given| given.0 == role).map(|given| given.1.trim())
        })
    }

    /// The columns, variables and stations that these settings name.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let paired = [&self.rename, &self.sigma, &self.missing]
            .into_iter()
            .flat_map(|list| pairs(list))
            .map(|pair| pair.0);
        self.ignore.iter().map(|name| name.trim()).chain(paired).filter(|name| !name.is_empty())
    }

    pub fn ignores(&self, name: &str) -> bool {
        !name.is_empty() && self.ignore.iter().any(|ignored| ignored.trim().eq_ignore_ascii_case(name))
    }

    pub fn renamed(&self, name: &str) -> Option<&str> {
        pairs(&self.rename).find(|(old, _)| old.eq_ignore_ascii_case(name)).map(|(_, new)| new)
    }

    /// The sigma that was given for any of these names, or else for all, or else the row's `own`.
    pub fn sigma_of(&self, names: &[&str], own: f64) -> f64 {
        let sigmas = &self.sigma[..self.sigma.len() - if own.is_nan() { 0 } else { self.fallbacks }];
        let given =
            |name: &str| pairs(sigmas).find(|given| given.0.eq_ignore_ascii_case(name))?.1.parse().ok();
        names
            .iter()
            .filter(|name| !name.is_empty())
            .find_map(|name| given(name))
            .or_else(|| given(""))
            .unwrap_or(own)
    }

    pub fn is_missing(&self, column: &str, cell: &str) -> bool {
        let number = |text: &str| text.replace(',', ".").parse::<f64>().ok();
        let mut codes =
            pairs(&self.missing).filter(|(name, _)| name.is_empty() || name.eq_ignore_ascii_case(column));
        codes.any(|(_, code)| {
            code.eq_ignore_ascii_case(cell) || number(code).is_some_and(|code| Some(code) == number(cell))
        })
    }
}
