//! `varcast fit`.

mod measurements;
mod write;

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::Args;
use jiff::Timestamp;
use jiff::tz::Offset;

use super::files::Files;
use super::terminal;
use crate::cycle::Schedule;
use crate::error::{Context, Result, bail, error};
use crate::experiment::fit::{Choices, History};
use crate::formats::layout::Layout;
use crate::formats::time::{self, Period};
use crate::linalg::{Block, memory};
use crate::system::System;
use measurements::commonest_step;
use write::FILES;

#[derive(Args)]
#[command(mut_arg("max_empty_windows", |argument| argument.hide(true).conflicts_with("out")))]
#[command(mut_arg("files", |files| files.value_name("HISTORY").help("Measurements: tables, or NetCDF; - is standard input")))]
pub struct Fit {
    /// Where to write system.toml and its matrices
    #[arg(long, value_name = "DIR", required_unless_present = "dry_run")]
    out: Option<PathBuf>,

    /// Replace the files of an earlier fit there, with any edits to them
    #[arg(long)]
    overwrite: bool,

    /// The system's name [default: that of DIR]
    #[arg(long)]
    name: Option<String>,

    /// The step, such as 1h or 1mo [default: the commonest between the times]
    #[arg(long, value_name = "SPAN")]
    step: Option<Period>,

    /// Use only the measurements up to this time
    #[arg(long, value_name = "TIME", value_parser = time::instant)]
    until: Option<Timestamp>,

    /// Start the system here, from the seasonal mean [default: at the last measurements, from those]
    #[arg(long, value_name = "TIME", value_parser = time::instant)]
    start: Option<Timestamp>,

    /// Fit a linear inverse model on this many EOFs [default: all series if the history is long enough, else up to 20]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    modes: Option<u16>,

    /// Harmonics of the seasonal cycle [default: 3 if they help, else 0]
    #[arg(long, value_name = "N")]
    harmonics: Option<u8>,

    /// The length of that cycle [default: 1y, or 1d if that forecasts better]
    #[arg(long, value_name = "SPAN")]
    period: Option<Period>,

    /// A table of each station's coordinates
    #[arg(long, value_name = "FILE")]
    stations: Option<PathBuf>,

    #[command(flatten)]
    files: Files,
}

impl Fit {
    pub fn run(self) -> Result<()> {
        let Some(out) = self.out.as_deref().filter(|_| !self.files.dry_run) else {
            return self.files.open(Layout::default(), false)?.show();
        };
        if let Some(file) =
            FILES.iter().map(|file| out.join(file)).find(|file| file.exists() && !self.overwrite)
        {
            bail!(Conflict, "{} exists; choose another --out, or say --overwrite", file.display());
        }
        if self.period.is_some_and(|period| period.is_zero()) {
            bail!(Invalid, "--period must be positive");
        }
        let found = self.read()?;
        let distinct: BTreeSet<Timestamp> = found.values.iter().map(|value| value.0).collect();
        let too_short = || {
            error!(
                Invalid,
                "the history has {} times with values, and a fit needs at least 20 steps",
                distinct.len()
            )
        };
        let (step, &start) =
            self.step.or_else(|| commonest_step(&distinct)).zip(distinct.first()).ok_or_else(too_short)?;
        let schedule = Schedule::new(start, Offset::UTC, step, 1).at("--step")?;
        let (size, count) =
            (found.series.len(), distinct.last().map_or(Ok(0), |&last| schedule.step_of(last))? as usize + 1);
        if count.min(distinct.len()) < 20 {
            return Err(too_short());
        }
        memory::require(
            (12.0 * size as f64 + 20.0) * count as f64,
            "this history",
            "give a longer --step, or look for a stray time",
        )?;
        let (mut sums, mut counts) = (Block::zeros(size, count), Block::zeros(size, count));
        for &(time, series, value) in &found.values {
            let at = schedule.step_of(time)? as usize * size + series;
            (sums[at], counts[at]) = (sums[at] + value, counts[at] + 1.0);
        }
        let values = &Block::new(
            size,
            count,
            sums.iter().zip(counts.iter()).map(|(sum, count)| sum / count).collect(),
        );
        let names: Vec<&str> = found
            .series
            .iter()
            .map(|series| series.0.as_str())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect();
        let variables: &Vec<usize> = &found
            .series
            .iter()
            .map(|series| names.partition_point(|name| *name < series.0.as_str()))
            .collect();
        let history = History {
            values,
            times: &(0..count as u64).map(|step| schedule.time(step)).collect::<Result<Vec<_>>>()?,
            variables,
        };
        let (modes, harmonics) = (self.modes.map(usize::from), self.harmonics.map(usize::from));
        let tried = |period| {
            let choices = Choices { modes, harmonics, period };
            history.skill(choices, &[1, 3, 6]).map(|skill| (choices, skill))
        };
        let (mut choices, mut skill) = tried(self.period.unwrap_or(Period::Months(12)))?;
        // Three harmonics need more than six steps to the cycle.
        let day = Period::Fixed(jiff::SignedDuration::from_hours(24));
        if self.period.is_none() && 6.0 * step.seconds() < day.seconds() {
            let daily = tried(day)?;
            let gain = skill.iter().zip(&daily.1).map(|(annual, daily)| (annual.2[0] / daily.2[0]).ln());
            if gain.filter(|gain| gain.is_finite()).sum::<f64>() > 0.0 {
                (choices, skill) = daily;
            }
        }

        let row = |(lead, variable, errors): (usize, usize, [f64; 3])| {
            [name(names[variable]).into(), lead.to_string()]
                .into_iter()
                .chain(errors.map(|error| terminal::figure(Some(error).filter(|_| errors != [0.0; 3]))))
                .collect()
        };
        let skill: Vec<Vec<String>> = skill.into_iter().map(row).collect();
        let fitted = history.fit(choices)?;
        let mut layout = Layout { skip_bad_rows: false, ..self.files.layout.clone() };
        if !found.have_sigma {
            let sigma = |(variable, own): (usize, &&str)| {
                format!(
                    "{}{:.2e}",
                    if names.len() > 1 { format!("{own}=") } else { String::new() },
                    history.default_sigma(&fitted, variable)
                )
            };
            layout.sigma.extend(names.iter().enumerate().map(sigma));
        }
        self.write(out, &found, &history, &fitted, [step, choices.period], &layout).at(out.display())?;
        let (path, modes, harmonics) =
            (out.join("system.toml"), fitted.step.rows(), fitted.mean.weights.columns() / 2);
        let system = System::load(&path, &[])?;
        let form =
            if modes < size { format!("a linear inverse model on {modes} EOFs") } else { "a VAR(1)".into() };
        terminal::note(format_args!(
            "{}: {form} of {size} series, with {harmonics} harmonics of {}, from {count} steps of {step}; it starts at {}",
            path.display(),
            choices.period,
            system.schedule.start
        ));
        terminal::note("Root mean square errors on the last third of the history, from a fit on the rest:");
        terminal::print_table(&["variable", "lead", "model", "persistence", "climatology"], &skill)
    }
}

fn name(variable: &str) -> &str {
    if variable.is_empty() { "value" } else { variable }
}
