//! A fitted model as a system file and its matrices.

use std::path::Path;

use super::measurements::Measurements;
use super::{Fit, name};
use crate::error::{Result, error};
use crate::experiment::fit::{Fitted, History};
use crate::formats::layout::Layout;
use crate::formats::matrix;
use crate::formats::time::Period;
use crate::linalg::dense::product;
use crate::linalg::{Block, vector};

/// All that a fit may write.
pub const FILES: [&str; 9] = [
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

impl Fit {
    pub(super) fn write(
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
