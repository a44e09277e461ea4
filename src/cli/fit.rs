//! `varcast fit`.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use clap::Args;
use jiff::Timestamp;
use jiff::tz::Offset;

use super::intake::Files;
use super::terminal;
use crate::cycle::Schedule;
use crate::error::{Context, Result, bail, error};
use crate::experiment::fit::{Choices, Fitted, History};
use crate::formats::layout::Layout;
use crate::formats::observations::Place;
use crate::formats::time::{self, Period};
use crate::formats::{matrix, points};
use crate::linalg::dense::product;
use crate::linalg::{Block, memory, vector};
use crate::system::System;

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

/// The series in order of variable, and each measurement's time, series and value.
#[derive(Default)]
struct Measurements {
    series: Vec<(String, Place)>,
    values: Vec<(Timestamp, usize, f64)>,
    have_sigma: bool,
}

/// All that a fit may write.
const FILES: [&str; 9] = [
    "system.toml",
    "points.csv",
    "model.npy",
    "model-left.npy",
    "model-right.npy",
    "mean.npy",
    "state.npy",
    "background.npy",
    "model-error.npy",
];

/// Up to this many series, the covariances are written in full and the Kalman filter is exact.
const DENSE: usize = 1000;

fn commonest_step(times: &BTreeSet<Timestamp>) -> Option<Period> {
    let mut counts = HashMap::new();
    times
        .iter()
        .zip(times.iter().skip(1))
        .for_each(|(&a, &b)| *counts.entry(b.duration_since(a)).or_insert(0) += 1);
    let (step, days) = counts
        .iter()
        .max_by_key(|&(step, count)| (count, std::cmp::Reverse(step)))
        .map(|(&step, _)| (step, step.as_secs_f64() / 86_400.0))?;
    // Months are the steps of about a month whose length varies.
    let months = (days / 30.44).round();
    let varies =
        counts.keys().any(|other| *other != step && (other.as_secs_f64() / 86_400.0 - days).abs() <= 3.0);
    Some(if months >= 1.0 && (days - 30.44 * months).abs() < 3.0 && (varies || months >= 12.0) {
        Period::Months(months as i64)
    } else {
        Period::Fixed(step)
    })
}

impl Fit {
    fn read(&self) -> Result<Measurements> {
        let (mut found, mut numbers) =
            (Measurements { have_sigma: true, ..Measurements::default() }, HashMap::new());
        let (mut sources, mut mixed) = (HashMap::new(), None);
        self.files.open(Layout::default(), false)?.read(true, &mut |origin, report| {
            if report.value.is_infinite() {
                bail!(Invalid, "{origin}: the value is not finite");
            }
            if !report.value.is_nan() && self.until.is_none_or(|until| report.time <= until) {
                let place = if report.place.station.is_empty() {
                    format!("{:?}", report.place)
                } else {
                    report.place.station.clone()
                };
                let number = *numbers.entry((report.variable.clone(), place)).or_insert_with(|| {
                    found.series.push((report.variable, report.place));
                    found.series.len() - 1
                });
                let source = sources.entry(number).or_insert_with(|| report.source.clone());
                mixed = mixed
                    .take()
                    .or_else(|| (*source != report.source).then(|| [source.clone(), report.source]));
                found.values.push((report.time, number, report.value));
                found.have_sigma &= report.sigma > 0.0;
            }
            Ok(())
        })?;
        if let Some([one, other]) = mixed {
            terminal::note(format_args!(
                "warning: the sources at one place, such as {one:?} and {other:?}, are averaged into one series"
            ));
        }
        let mut spellings = HashMap::new();
        for (variable, Place { station, .. }) in &found.series {
            let name = format!("{variable} {station}");
            if let Some(other) =
                spellings.insert(name.to_lowercase(), name.clone()).filter(|other| *other != name)
            {
                terminal::note(format_args!(
                    "warning: {:?} and {:?} are two series; --rename can join them",
                    other.trim(),
                    name.trim()
                ));
            }
        }
        for point in self
            .stations
            .as_deref()
            .map(|path| points::read(path, "station"))
            .transpose()?
            .unwrap_or_default()
        {
            found
                .series
                .iter_mut()
                .filter(|(_, place)| place.station == point.place.station)
                .for_each(|(_, place)| *place = point.place.clone());
        }
        let unplaced = found.series.iter().find(|(_, place)| place.x.or(place.lat).is_none());
        if let Some((path, (_, place))) = self.stations.as_ref().zip(unplaced) {
            terminal::note(format_args!(
                "warning: {} has no coordinates for the station {:?}",
                path.display(),
                place.station
            ));
        }
        // Observations by index must find their own series again.
        let mut order: Vec<usize> = (0..found.series.len()).collect();
        order.sort_by_key(|&i| (found.series[i].1.index, &found.series[i].0));
        if order
            .iter()
            .zip(0..)
            .any(|(&i, element)| found.series[i].1.index.is_some_and(|index| index != element))
        {
            bail!(
                Invalid,
                "the indices must run from 0 without a gap; read them as names with --column station=index --ignore index"
            );
        }
        let mut position = vec![0; order.len()];
        order.iter().enumerate().for_each(|(new, &old)| position[old] = new);
        found.values.iter_mut().for_each(|value| value.1 = position[value.1]);
        found.series = order.iter().map(|&i| found.series[i].clone()).collect();
        Ok(found)
    }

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

    fn write(
        &self,
        out: &Path,
        found: &Measurements,
        history: &History,
        fitted: &Fitted,
        [step, period]: [Period; 2],
        layout: &Layout,
    ) -> Result<()> {
        std::fs::create_dir_all(out)?;
        let save = |file: &str, block: &Block| {
            std::fs::write(out.join(file), matrix::to_npy(block.rows(), block.columns(), block))
                .map(|()| format!("{file:?}"))
        };
        let mut points = csv::Writer::from_path(out.join("points.csv"))?;
        let on_sphere = found.series.iter().any(|(_, place)| place.lat.is_some());
        points.write_record(["variable", "station"].iter().chain(if on_sphere {
            &["lat", "lon"]
        } else {
            &["x", "y"]
        }))?;
        for (variable, place) in &found.series {
            let [a, b] = if on_sphere { [place.lat, place.lon] } else { [place.x, place.y] }
                .map(|value| value.map(|value| value.to_string()).unwrap_or_default());
            points.write_record([name(variable), &place.station, &a, &b])?;
        }
        points.flush()?;

        let size = found.series.len();
        let covariance = |file: &str, root: &Block| {
            let mut full = Block::from_fn(size.min(DENSE), size.min(DENSE), |i, j| {
                f64::from(i == j) * fitted.rest[i].powi(2)
            });
            if size > DENSE {
                return save(file, root).map(|file| format!("{{ kind = \"factor\", file = {file} }}"));
            }
            vector::add(&mut full, 1.0, &product(root.view(), root.t()));
            save(file, &full).map(|file| format!("{{ kind = \"matrix\", file = {file} }}"))
        };
        let last = history.times.len() - 1;
        let (start, mut state) = (
            self.start.unwrap_or(history.times[last]),
            fitted.mean.at(self.start.unwrap_or(history.times[last])),
        );
        state
            .iter_mut()
            .zip(history.values.column(last))
            .filter(|(_, value)| self.start.is_none() && !value.is_nan())
            .for_each(|(state, value)| *state = *value);
        let left = product(fitted.prolongation.view(), fitted.step.view());
        let model = match fitted.step.rows() < size {
            true => format!(
                "left = {}\nright = {}",
                save("model-left.npy", &left)?,
                save("model-right.npy", &fitted.restriction)?
            ),
            false => {
                format!("matrix = {}", save("model.npy", &product(left.view(), fitted.restriction.t()))?)
            }
        };
        let period = if fitted.mean.weights.columns() > 1 {
            format!("\nperiod = \"{period}\"")
        } else {
            String::new()
        };
        let mut files = toml::Table::try_from(layout).map_err(|cause| error!(Io, "{cause}"))?;
        files.retain(|_, value| {
            value.as_array().is_none_or(|list| !list.is_empty()) && value.as_bool() != Some(false)
        });
        let folder = out
            .canonicalize()?
            .file_name()
            .map_or("fitted".into(), |name| name.to_string_lossy().into_owned());
        let sections = [
            format!(
                "# Written by `varcast fit`.\nname = {}",
                toml::Value::from(self.name.clone().unwrap_or(folder))
            ),
            format!("[cycle]\nstart = \"{start}\"\nstep = \"{step}\"\nwindow = 1"),
            "[grid]\nkind = \"points\"\nfile = \"points.csv\"".into(),
            format!(
                "[model]\nkind = \"linear\"\n{model}\nmean = {}{period}",
                save("mean.npy", &Block::from_view(fitted.mean.weights.t()))?
            ),
            format!(
                "[background]\nstate = {}\ncovariance = {}",
                save("state.npy", &Block::column_of(state))?,
                covariance("background.npy", &fitted.climate)?
            ),
            format!("[model_error]\ncovariance = {}", covariance("model-error.npy", &fitted.noise)?),
            format!(
                "[method]\n{}",
                if size > DENSE {
                    format!("kind = \"rrsqrt\"\nrank = {}", fitted.step.rows())
                } else {
                    "kind = \"kalman\"".into()
                }
            ),
            format!("# How `push` and `run` read files like the history.\n[files]\n{files}"),
        ];
        Ok(std::fs::write(out.join("system.toml"), sections.join("\n\n"))?)
    }
}

fn name(variable: &str) -> &str {
    if variable.is_empty() { "value" } else { variable }
}
