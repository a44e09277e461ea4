//! From a system file to a model, covariances and a method.

pub mod contract;
pub mod custom;
pub mod twin;

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::Arc;

use crate::cycle::{Cycler, Keeping, Monitoring, Output, Quality, Schedule};
use crate::error::{Context, Result};
use crate::formats::layout::{Known, Layout};
use crate::formats::settings::{Document, Table};
use crate::grid::MAX_NAME;
use crate::linalg::memory;
use crate::method::{self, Problem};
use crate::model::{self, Clock, Dynamics};
use crate::remote;
use twin::Twin;

pub struct System {
    cycler: Cycler,
    /// The settings in force, as the record keeps them.
    pub settings: String,
    pub twin: Twin,
    /// How its observation files are laid out.
    pub files: Layout,
    /// For `varcast compare`: names, and the `method` keys that each replaces.
    pub comparisons: Vec<(String, toml::Table)>,
}

impl Deref for System {
    type Target = Cycler;

    fn deref(&self) -> &Cycler {
        &self.cycler
    }
}

impl DerefMut for System {
    fn deref_mut(&mut self) -> &mut Cycler {
        &mut self.cycler
    }
}

impl System {
    /// `overrides` are `KEY=VALUE`. A system without a name takes that of its file.
    pub fn load(path: &Path, overrides: &[String]) -> Result<Self> {
        let mut document = Document::read(path)?;
        overrides.iter().try_for_each(|assignment| document.set(assignment))?;
        Self::build(&document, &path.file_stem().unwrap_or_default().to_string_lossy()).at(path.display())
    }

    pub fn build(document: &Document, default_name: &str) -> Result<Self> {
        document.build(|top| {
            let cycler = read_cycler(&top, default_name)?;
            let twin = Twin::read(&top.table("twin")?, &cycler)?;
            let (files, compare) =
                (Layout::from_table(&top.unread("files")?).at("files")?, top.table("compare")?);
            let Problem { grid, instruments, .. } = &cycler.problem;
            let known = Known {
                variables: grid.named_variables(),
                quantities: instruments.names(),
                size: grid.size(),
            };
            Ok(Self {
                files: Layout { system: Some(known), ..files },
                cycler,
                twin,
                comparisons: compare
                    .keys()
                    .into_iter()
                    .map(|name| Ok((name.clone(), compare.unread(&name)?)))
                    .collect::<Result<_>>()?,
                settings: document.describe(),
            })
        })
    }

    /// What must not change once a system has a history, by the name that a user knows it by.
    pub fn structure(&self) -> [(&'static str, String); 4] {
        [
            ("cycle.start", self.schedule.start.to_string()),
            ("cycle.step", self.schedule.describe_step()),
            ("cycle.window", self.schedule.window.to_string()),
            ("the grid", self.problem.grid.describe_layout()),
        ]
    }
}

/// A built-in model, a remote one, or one that the program has added.
fn read_model(table: &Table, schedule: &Schedule) -> Result<(Dynamics, remote::model::Operators)> {
    let (grid, schedule, added) =
        (table.root().table("grid")?, schedule.clone(), custom::MODELS.get().map_or(&[][..], Vec::as_slice));
    let clock: Clock = Arc::new(move |step| schedule.time(step));
    let kinds: Vec<_> = model::kinds()
        .chain(["remote"])
        .chain(added.iter().map(|model| model.0.as_str()))
        .map(|kind| (kind, kind))
        .collect();
    let kind = table.choice("kind", &kinds, None)?;
    match added.iter().find(|model| model.0 == kind) {
        Some((_, build)) => build(&custom::Parameters(table))
            .and_then(|(model, size)| Ok((Dynamics::of_size(model, size, &grid)?, Vec::new()))),
        None if kind == "remote" => remote::model::read(table, &grid, &clock),
        None => Ok((model::read(table, &grid, &clock)?, Vec::new())),
    }
}

fn read_cycler(top: &Table, default_name: &str) -> Result<Cycler> {
    // Asked for at once, so that a misspelt table is found even if an earlier one fails.
    for key in [
        "seed",
        "cycle",
        "grid",
        "model",
        "background",
        "model_error",
        "observation_error",
        "observed",
        "bounds",
        "files",
        "quality",
        "monitor",
        "output",
        "retention",
        "method",
        "twin",
        "compare",
    ] {
        top.value(key);
    }
    let name = top.get("name")?.unwrap_or_else(|| default_name.to_string());
    if !(1..=MAX_NAME).contains(&name.len()) || name.chars().any(|c| c.is_control() || c == '/') {
        return Err(top.invalid(
            "name",
            format_args!("it must have 1 to {MAX_NAME} bytes, and no slash or control character"),
        ));
    }
    let schedule = Schedule::read(&top.table("cycle")?)?;
    let keeping = Keeping::read(top, &schedule)?;
    let (dynamics, operators) = read_model(&top.table("model")?, &schedule)?;
    let problem = Problem::read(top, dynamics, operators)?;
    let numbers = schedule.window as f64 * (2.0 * problem.size() as f64 + 32.0);
    memory::require(numbers, "a window of analyses", "shorten cycle.window")?;
    let method = method::read(&top.table("method")?, &problem, schedule.window as usize)?;
    let quality = Quality::read(&top.table("quality")?, &problem, &*method)?;
    let monitoring = Monitoring::read(&top.table("monitor")?, &problem)?;
    let output = Output::read(&top.table("output")?, &problem.grid)?;
    Ok(Cycler { name, schedule, problem, method, quality, monitoring, keeping, output })
}

/// A system from its text, with `KEY=VALUE` overrides.
#[cfg(test)]
pub fn from_toml(text: &str, overrides: &[&str]) -> Result<System> {
    let mut document = Document::parse(text, Path::new(""))?;
    overrides.iter().try_for_each(|assignment| document.set(assignment))?;
    System::build(&document, "test")
}
