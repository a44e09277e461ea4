//! A TOML document, read key by key by the code that each key configures.
//!
//! The document remembers what was asked for. Whatever is left at the end is an unknown key, so
//! no setting can be accepted and then ignored.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::Value;

use super::matrix::{self, Matrix};
use super::text;
use crate::error::{Context, Error, Result, bail, error};

pub struct Document {
    root: toml::Table,
    folder: PathBuf,
    /// For each table's dotted path, the keys that were asked for, present or not.
    asked: RefCell<BTreeMap<String, BTreeSet<String>>>,
    /// Tables whose keys are checked elsewhere.
    unread: RefCell<BTreeSet<String>>,
    /// For each key that names a file, a hash of the file.
    files: RefCell<BTreeMap<String, blake3::Hash>>,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&text::read(path)?, path.parent().unwrap_or(Path::new(""))).at(path.display())
    }

    /// Files that the text names are relative to `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let root = text.parse().map_err(|cause: toml::de::Error| {
            let before = cause.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            error!(Invalid, "line {}: {}", 1 + before.matches('\n').count(), cause.message())
        })?;
        Ok(Self {
            root,
            folder: folder.into(),
            asked: RefCell::default(),
            unread: RefCell::default(),
            files: RefCell::default(),
        })
    }

    /// Applies `KEY=VALUE`. The value is TOML, or else a bare string; an empty one removes the key.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        let Some((path, text)) = assignment.split_once('=') else {
            bail!(Invalid, "--set {assignment}: expected KEY=VALUE, such as method.inflation=1.05");
        };
        let mut keys: Vec<&str> = path.split('.').map(str::trim).collect();
        let last = keys.pop().unwrap_or_default();
        let mut table = &mut self.root;
        for key in keys {
            let inner = table.entry(key).or_insert_with(|| toml::Table::new().into()).as_table_mut();
            table = inner.ok_or_else(|| error!(Invalid, "--set {assignment}: `{key}` is not a table"))?;
        }
        match text.trim() {
            "" => drop(
                table
                    .remove(last)
                    .ok_or_else(|| error!(Invalid, "--set {assignment}: there is no such key to remove"))?,
            ),
            text => drop(table.insert(last.into(), text.parse().unwrap_or_else(|_| text.into()))),
        }
        Ok(())
    }

    /// Builds something from the document, and refuses any key that the builder did not ask for.
    pub fn build<T>(&self, builder: impl FnOnce(Table) -> Result<T>) -> Result<T> {
        let built = builder(Table { document: self, path: String::new(), entries: Some(&self.root) });
        // A failed builder has not asked for everything, but a misspelt key is often why it failed.
        self.refuse_unknown("", &self.root, built.is_err())?;
        built
    }

    fn refuse_unknown(&self, path: &str, table: &toml::Table, only_misspelt: bool) -> Result<()> {
        let asked = self.asked.borrow().get(path).cloned().unwrap_or_default();
        for (key, value) in table {
            let full = join(path, key);
            if asked.contains(key) {
                if let Value::Table(inner) = value
                    && !self.unread.borrow().contains(&full)
                {
                    self.refuse_unknown(&full, inner, only_misspelt)?;
                }
                continue;
            }
            let nearest = nearest(key, asked.iter().map(String::as_str)).unwrap_or_default();
            let misspelt = !table.contains_key(nearest)
                && strsim::damerau_levenshtein(&key.to_lowercase(), nearest) <= nearest.len() / 3;
            if misspelt || !only_misspelt {
                let valid = asked.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
                let advice = if misspelt {
                    String::new()
                } else {
                    format!("; if it is left from another kind, remove it, as `--set {full}=` does")
                };
                bail!(
                    Invalid,
                    "unknown key `{full}`; the nearest valid one is `{}` (with these settings the keys are: {valid}){advice}",
                    join(path, nearest)
                );
            }
        }
        Ok(())
    }

    /// The settings in force, followed by the hashes of the files that they name.
    pub fn describe(&self) -> String {
        let files: String =
            self.files.borrow().iter().map(|(key, hash)| format!("# {key}: blake3 {hash}\n")).collect();
        format!("{}{files}", sorted(&self.root))
    }
}

/// With its keys in order, so that the order in a file means nothing.
fn sorted(table: &toml::Table) -> toml::Table {
    let entries: BTreeMap<_, _> = table.iter().collect();
    entries
        .into_iter()
        .map(|(key, value)| {
            (key.clone(), value.as_table().map_or_else(|| value.clone(), |inner| sorted(inner).into()))
        })
        .collect()
}

fn join(path: &str, key: &str) -> String {
    if path.is_empty() { key.into() } else { format!("{path}.{key}") }
}

/// The candidate that is spelt most like `word`.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let likeness = |candidate: &str| {
        strsim::normalized_damerau_levenshtein(&word, candidate)
            + strsim::jaro_winkler(&word, candidate)
            + f64::from(word.len() >= 4 && candidate.ends_with(&word))
    };
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// A type that a setting can have.
pub trait Setting: Sized {
    const EXPECTED: &'static str;

    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! setting {
    ($type:ty, $expected:literal, |$value:ident| $convert:expr) => {
        impl Setting for $type {
            const EXPECTED: &'static str = $expected;

            fn from_value($value: &Value) -> Option<Self> {
                $convert
            }
        }
    };
}

setting!(f64, "a finite number", |value| value
    .as_float()
    .or(value.as_integer().map(|n| n as f64))
    .filter(|n| n.is_finite()));
setting!(usize, "a whole number, not negative", |value| value
    .as_integer()
    .or_else(|| text::whole(value.as_float()?))?
    .try_into()
    .ok());
setting!(bool, "true or false", |value| value.as_bool());
setting!(String, "text in quotes", |value| value
    .as_str()
    .map(String::from)
    .or(value.as_datetime().map(ToString::to_string)));
setting!(Vec<f64>, "a list of numbers", |value| value.as_array()?.iter().map(f64::from_value).collect());
setting!(Vec<usize>, "a list of whole numbers", |value| value
    .as_array()?
    .iter()
    .map(usize::from_value)
    .collect());
setting!(Vec<String>, "a list of names in quotes", |value| value
    .as_array()?
    .iter()
    .map(String::from_value)
    .collect());

/// One table of a document. An absent table reads as an empty one.
#[derive(Clone)]
pub struct Table<'a> {
    document: &'a Document,
    path: String,
    entries: Option<&'a toml::Table>,
}

impl<'a> Table<'a> {
    pub fn exists(&self) -> bool {
        self.entries.is_some()
    }

    /// The document's top level.
    pub fn root(&self) -> Self {
        Self { document: self.document, path: String::new(), entries: Some(&self.document.root) }
    }

    /// The dotted name of this table.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The dotted name of one of its keys.
    pub fn name(&self, key: &str) -> String {
        join(&self.path, key)
    }

    pub fn value(&self, key: &str) -> Option<&'a Value> {
        self.document.asked.borrow_mut().entry(self.path.clone()).or_default().insert(key.into());
        self.entries?.get(key)
    }

    pub fn invalid(&self, key: &str, cause: impl Display) -> Error {
        error!(Invalid, "{}: {cause}", self.name(key))
    }

    pub fn missing(&self, key: &str) -> Error {
        let present: Vec<&str> =
            self.entries.into_iter().flat_map(toml::Table::keys).map(String::as_str).collect();
        let hint = if present.is_empty() {
            String::new()
        } else {
            format!(" (the table has {})", present.join(", "))
        };
        error!(Invalid, "`{}` is missing{hint}", self.name(key))
    }

    pub fn table(&self, key: &str) -> Result<Self> {
        let entries = match self.value(key) {
            Some(Value::Table(entries)) => Some(entries),
            Some(other) => bail!(
                Invalid,
                "`{}` is {other}, and must be a table, such as {{ kind = \"...\" }}",
                self.name(key)
            ),
            None => None,
        };
        Ok(Self { document: self.document, path: self.name(key), entries })
    }

    pub fn keys(&self) -> Vec<String> {
        self.entries.into_iter().flat_map(toml::Table::keys).cloned().collect()
    }

    /// A table in this one, to be checked by whoever uses it.
    pub fn unread(&self, key: &str) -> Result<toml::Table> {
        self.document.unread.borrow_mut().insert(self.name(key));
        Ok(self.table(key)?.entries.cloned().unwrap_or_default())
    }

    pub fn get<T: Setting>(&self, key: &str) -> Result<Option<T>> {
        self.checked(key, T::EXPECTED, |_| true)
    }

    /// The setting, which must be `valid`; `rule` says so in words.
    pub fn checked<T: Setting>(
        &self,
        key: &str,
        rule: &str,
        valid: impl FnOnce(&T) -> bool,
    ) -> Result<Option<T>> {
        let Some(value) = self.value(key) else { return Ok(None) };
        let broken = match T::from_value(value) {
            Some(setting) => {
                if valid(&setting) {
                    return Ok(Some(setting));
                } else {
                    rule
                }
            }
            None => T::EXPECTED,
        };
        bail!(Invalid, "`{}` is {value}, and must be {broken}", self.name(key))
    }

    /// The setting, or `default`; without a default it is required.
    fn or<T>(&self, key: &str, setting: Option<T>, default: Option<T>) -> Result<T> {
        setting.or(default).ok_or_else(|| self.missing(key))
    }

    pub fn require<T: Setting>(&self, key: &str) -> Result<T> {
        self.or(key, self.get(key)?, None)
    }

    pub fn positive(&self, key: &str, default: Option<f64>) -> Result<f64> {
        self.or(key, self.checked(key, "positive", |&number| number > 0.0)?, default)
    }

    pub fn fraction(&self, key: &str) -> Result<Option<f64>> {
        self.checked(key, "between 0 and 1", |part| (0.0..=1.0).contains(part))
    }

    pub fn at_least(&self, key: &str, least: usize, default: Option<usize>) -> Result<usize> {
        self.or(key, self.checked(key, &format!("at least {least}"), |&count| count >= least)?, default)
    }

    /// A text setting, converted by `parse`.
    pub fn parsed<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.get::<String>(key)?.map(|text| parse(&text).at(self.name(key))).transpose()
    }

    /// The option that the setting names.
    pub fn choice<T: Copy>(&self, key: &str, options: &[(&str, T)], default: Option<T>) -> Result<T> {
        let names = || options.iter().map(|option| option.0);
        let chosen = self.parsed(key, |name| match options.iter().find(|option| option.0 == name) {
            Some(option) => Ok(option.1),
            None => {
                let (nearest, all) =
                    (nearest(name, names()).unwrap_or_default(), names().collect::<Vec<_>>().join(", "));
                bail!(Invalid, "there is no {name:?}; the nearest is {nearest:?} (the choices are: {all})")
            }
        })?;
        self.or(key, chosen, default)
    }

    /// A hash of these settings, and of the files that they have been found to name.
    pub fn fingerprint(&self, keys: &[&str]) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        for &key in keys {
            let entry = self.value(key).map(|value| (key.to_string(), value.clone()));
            hasher.update(sorted(&entry.into_iter().collect()).to_string().as_bytes());
            let is_under = |path: &str| {
                path.strip_prefix(&self.name(key))
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            for (_, hash) in self.document.files.borrow().iter().filter(|(path, _)| is_under(path)) {
                hasher.update(hash.as_bytes());
            }
        }
        hasher.finalize()
    }

    /// The path and the contents of the file that a setting names.
    pub fn file(&self, key: &str) -> Result<(PathBuf, Vec<u8>)> {
        let path = self.document.folder.join(self.require::<String>(key)?);
        let bytes = std::fs::read(&path).at(path.display()).at(self.name(key))?;
        self.document.files.borrow_mut().insert(self.name(key), blake3::hash(&bytes));
        Ok((path, bytes))
    }

    /// The matrix in the file that a setting names. `check` may object to it, or convert it.
    pub fn matrix<T>(&self, key: &str, check: impl FnOnce(Matrix) -> Result<T>) -> Result<T> {
        let (path, bytes) = self.file(key)?;
        let matrix = matrix::parse(&bytes);
        drop(bytes);
        matrix.and_then(check).at(path.display()).at(self.name(key))
    }
}

/// Runs a builder on the top level of some TOML.
#[cfg(test)]
pub fn with<T>(text: &str, builder: impl FnOnce(&Table) -> Result<T>) -> Result<T> {
    Document::parse(text, Path::new(""))?.build(|table| builder(&table))
}
