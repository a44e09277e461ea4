//! `varcast compare`.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::files::Files;
use super::{SystemFile, terminal};
use crate::error::{Context, Result, bail};
use crate::experiment::compare::{self, Outcome};
use crate::formats::plot::{self, Panel};
use crate::method::{Inspection, TracePoint};
use crate::system::System;

#[derive(Args)]
#[command(mut_arg("files", |files| files.required(false).help("Observation files; without any, the system's twin is observed")))]
#[command(mut_arg("max_empty_windows", |argument| argument.hide(true).conflicts_with("path")))]
pub struct Compare {
    #[command(flatten)]
    system: SystemFile,

    /// Keys of `method` to try, such as "solver=saddle preconditioner.kind=none"; may be repeated
    /// [default: the file's `compare` table, or else every solver that fits]
    #[arg(long, value_name = "KEY=VALUE ...")]
    with: Vec<String>,

    /// Average over this many seeds, from the system's own on
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,

    /// Where to write the plot of cost against iterations and time
    #[arg(long, value_name = "FILE", default_value = "compare.svg")]
    plot: PathBuf,

    /// Also measure each preconditioner's Riemann distance from the inverse Hessian, with dense matrices
    #[arg(long)]
    distance: bool,

    /// Print JSON, with every seed and every iteration
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    files: Files,
}

#[derive(Serialize)]
struct Case {
    name: String,
    /// One for each seed.
    runs: Vec<Outcome>,
}

impl Compare {
    pub fn run(self) -> Result<()> {
        let base = self.system.load()?;
        if self.files.is_empty() && (self.files.dry_run || self.files.layout != Default::default()) {
            bail!(
                Invalid,
                "the flags for reading files need files; the twin's observations are set in `twin`"
            );
        }
        if self.files.dry_run {
            return self.files.open(base.files.clone(), true)?.show();
        }
        let observations = match self.files.is_empty() {
            true => None,
            false => {
                let (intake, mut windows) = self.files.admit(&base)?;
                intake.verdict()?;
                Some(windows.remove(&0).unwrap_or_default().into_values().collect::<Vec<_>>())
            }
        };
        if observations.as_ref().is_some_and(Vec::is_empty) {
            bail!(
                Invalid,
                "the files have no observation in the first window, which is the one that is compared"
            );
        }
        let systems = self.systems(&base)?;
        let (mut cases, bar) = (Vec::new(), terminal::progress(self.seeds * systems.len() as u64, "solves"));
        for (name, mut system) in systems {
            system.problem.inspection = Inspection { costs: true, distance: self.distance };
            let mut run = |seed: u64| {
                system.problem.seed = base.problem.seed + seed;
                compare::run(&system, observations.clone()).inspect(|_| bar.inc(1))
            };
            cases.push(Case { runs: (0..self.seeds).map(&mut run).collect::<Result<_>>().at(&name)?, name });
        }
        drop(bar);
        std::fs::write(&self.plot, plot(&cases)).at(self.plot.display())?;
        terminal::note(format_args!("the plot is in {}", self.plot.display()));
        if self.json { terminal::print_json(&cases) } else { print_table(&cases) }
    }

    /// The systems to compare, by name.
    fn systems(&self, base: &System) -> Result<Vec<(String, System)>> {
        let load = |name: &str, keys: Vec<String>| {
            let overrides = self
                .system
                .overrides
                .set
                .iter()
                .cloned()
                .chain(keys.iter().map(|key| format!("method.{key}")));
            System::load(&self.system.path, &overrides.collect::<Vec<_>>())
                .map(|system| (name.into(), system))
        };
        if !self.with.is_empty() {
            return self
                .with
                .iter()
                .map(|keys| load(keys, keys.split_whitespace().map(String::from).collect()).at(keys))
                .collect();
        }
        if !base.comparisons.is_empty() {
            let keys =
                |table: &toml::Table| table.iter().map(|(key, value)| format!("{key}={value}")).collect();
            return base
                .comparisons
                .iter()
                .map(|(name, table)| load(name, keys(table)).at(format_args!("compare.{name}")))
                .collect();
        }
        let solvers = ["forcing", "dual", "state", "saddle", "low-rank", "direct"];
        let loaded = solvers.map(|solver| load(solver, vec![format!("solver={solver}")]));
        if loaded.iter().all(Result::is_err) {
            bail!(Invalid, "no solver fits this method and its settings; say what to compare with --with");
        }
        let fitting = solvers.into_iter().zip(loaded).filter_map(|(solver, system)| {
            system.inspect_err(|cause| terminal::note(format_args!("{solver} is left out: {cause}"))).ok()
        });
        Ok(fitting.collect())
    }
}

fn print_table(cases: &[Case]) -> Result<()> {
    type Measure = fn(&Outcome) -> Option<f64>;
    fn positive(value: f64) -> Option<f64> {
        (value > 0.0).then_some(value)
    }
    let columns: [(&str, Measure); 12] = [
        ("outer loops", |run| positive(run.diagnostics.outer_loops as f64)),
        ("iterations", |run| positive(run.diagnostics.iterations as f64)),
        ("products", |run| positive(run.diagnostics.hessian_products as f64)),
        ("seconds", |run| positive(run.diagnostics.solver_seconds).or(Some(run.diagnostics.seconds))),
        ("MB", |run| positive(run.diagnostics.solver_bytes as f64 / 1e6)),
        ("cost", |run| Some(run.diagnostics.cost_after)),
        ("residual", |run| positive(run.diagnostics.residual)),
        ("solution size", |run| positive(run.diagnostics.solution_values as f64)),
        ("distance", |run| run.diagnostics.distance),
        ("background rmse", |run| run.background_rmse),
        ("window rmse", |run| run.window_rmse),
        ("forecast rmse", |run| run.forecast_rmse),
    ];
    let mean = |case: &Case, measure: Measure| {
        case.runs.iter().map(measure).sum::<Option<f64>>().map(|sum| sum / case.runs.len() as f64)
    };
    let columns: Vec<_> = columns
        .into_iter()
        .filter(|column| cases.iter().any(|case| mean(case, column.1).is_some()))
        .collect();
    let row = |case: &Case| {
        [case.name.clone()]
            .into_iter()
            .chain(columns.iter().map(|column| terminal::figure(mean(case, column.1))))
            .collect()
    };
    terminal::print_table(
        &[""].into_iter().chain(columns.iter().map(|column| column.0)).collect::<Vec<_>>(),
        &cases.iter().map(row).collect::<Vec<_>>(),
    )
}

/// The first seed's costs.
fn plot(cases: &[Case]) -> String {
    let lines = |x: fn(&TracePoint) -> f64| {
        cases
            .iter()
            .map(|case| case.runs[0].trace.iter().map(|point| [x(point), point.cost]).collect())
            .collect()
    };
    let panels = [
        Panel { x_label: "iterations", y_label: "cost", lines: lines(|point| point.iterations as f64) },
        Panel { x_label: "seconds", y_label: "cost", lines: lines(|point| point.seconds) },
    ];
    plot::logarithmic(&panels, &cases.iter().map(|case| case.name.as_str()).collect::<Vec<_>>())
}
