//! Learns a linear system from a history of measurements: a seasonal mean, and a first-order
//! autoregression of what is left, on all the series or on their leading patterns (a linear
//! inverse model).

use jiff::Timestamp;

use crate::error::{Result, bail};
use crate::formats::time::Period;
use crate::linalg::dense::{self, Cholesky, product};
use crate::linalg::{Block, vector};
use crate::model::Seasons;

#[derive(Clone, Copy)]
pub struct Choices {
    /// The patterns to keep; all series where it is at least their number.
    pub modes: Option<usize>,
    pub harmonics: Option<usize>,
    pub period: Period,
}

/// Evenly spaced values, a column for each time, NaN in the gaps.
pub struct History<'a> {
    pub values: &'a Block,
    pub times: &'a [Timestamp],
    /// For each series, the number of its variable. A variable's series share a unit.
    pub variables: &'a [usize],
}

/// `x' = m(t') + prolongation step restrictionᵀ (x - m(t))`.
pub struct Fitted {
    pub mean: Seasons,
    pub restriction: Block,
    pub step: Block,
    pub prolongation: Block,
    /// Roots of the covariances of the anomalies and of one step's error, within the patterns.
    pub climate: Block,
    pub noise: Block,
    /// For each series, the standard deviation that the patterns leave unexplained.
    pub rest: Vec<f64>,
}

/// For each pair of rows, the mean of `a[i, t + lag] a[j, t]` over the times that have both.
fn moments(series: &Block, lag: usize) -> Block {
    let (rows, count) = (series.rows(), series.columns() - lag);
    let lagged = |map: fn(f64) -> f64| {
        let mapped = Block::new(rows, series.columns(), series.iter().copied().map(map).collect());
        product(mapped.view().subcols(lag, count), mapped.t().subrows(0, count))
    };
    let (sums, counts) = (
        lagged(|value| if value.is_nan() { 0.0 } else { value }),
        lagged(|value| f64::from(!value.is_nan())),
    );
    Block::from_fn(rows, rows, |i, j| sums.at(i, j) / counts.at(i, j).max(1.0))
}

/// A root of a symmetric matrix whose eigenvalues are raised to `floor` of the largest, since
/// moments from different times need not fit together.
fn positive_root(matrix: &Block, floor: f64) -> Result<Block> {
    let (values, mut root) = dense::eigen(matrix)?;
    root.scale_columns(|j| values[j].max(floor * values[0].abs()).max(f64::MIN_POSITIVE).sqrt());
    Ok(root)
}

/// The Yule-Walker estimate, with a ridge in units of the mean variance.
fn regress(series: &Block, ridge: f64) -> Result<Block> {
    let root = positive_root(&moments(series, 0), 1e-8)?;
    let (mut variance, rows) = (product(root.view(), root.t()), series.rows());
    vector::add(&mut variance, ridge * vector::dot(&root, &root) / rows as f64, &Block::identity(rows));
    let Some(cholesky) = Cholesky::of(&variance) else { bail!(Invalid, "the measurements do not vary") };
    Ok(product(moments(series, 1).view(), cholesky.inverse().view()))
}

fn filled(series: &Block) -> Block {
    Block::new(
        series.rows(),
        series.columns(),
        series.iter().map(|value| if value.is_nan() { 0.0 } else { *value }).collect(),
    )
}

fn first(series: &Block, count: usize) -> Block {
    Block::from_view(series.view().subcols(0, count))
}

/// The errors of one-step forecasts from `from` on. They are NaN where the outcome is unknown.
fn errors(series: &Block, step: &Block, from: usize) -> Block {
    let forecasts = product(step.view(), filled(series).view());
    let has_start = |t: usize| series.column(t).iter().any(|value| !value.is_nan());
    let known: Vec<usize> = (from..series.columns() - 1).filter(|&t| has_start(t)).collect();
    Block::from_fn(series.rows(), known.len(), |i, t| series.at(i, known[t] + 1) - forecasts.at(i, known[t]))
}

fn mean_square<'a>(values: impl IntoIterator<Item = &'a f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .filter(|value| !value.is_nan())
        .fold((0.0, 0.0), |(sum, count), value| (sum + value * value, count + 1.0));
    sum / f64::max(count, 1.0)
}

impl History<'_> {
    /// Least squares for each series by itself. A small ridge holds one that has few values.
    fn seasons(&self, harmonics: usize, period: Period) -> Seasons {
        let count = 1 + 2 * harmonics;
        let functions: Vec<Vec<f64>> =
            self.times.iter().map(|&time| Seasons::functions(period, count, time)).collect();
        let mut weights = Block::zeros(count, 0);
        for i in 0..self.values.rows() {
            let (mut normal, mut right) =
                (
                    Block::from_fn(count, count, |a, b| {
                        if a == b && a > 0 { 0.5 } else { 1e-12 * f64::from(a == b) }
                    }),
                    vec![0.0; count],
                );
            for (functions, value) in functions
                .iter()
                .zip(self.values.each_column().map(|column| column[i]))
                .filter(|(_, value)| !value.is_nan())
            {
                normal
                    .each_column_mut()
                    .zip(functions)
                    .for_each(|(column, function)| vector::add(column, *function, functions));
                vector::add(&mut right, value, functions);
            }
            weights.append(&Cholesky::of(&normal).map_or(Block::zeros(count, 1), |cholesky| {
                product(cholesky.inverse().view(), dense::view(&right, count))
            }));
        }
        Seasons { weights: Block::from_view(weights.t()), period }
    }

    fn anomalies(&self, mean: &Seasons) -> Block {
        let mut anomalies = self.values.clone();
        anomalies
            .each_column_mut()
            .zip(self.times)
            .for_each(|(column, &time)| vector::add(column, -1.0, &mean.at(time)));
        anomalies
    }

    /// Three harmonics if two periods are covered, and if they also fit the last third better than none.
    fn harmonics(&self, period: Period) -> usize {
        let (count, early) = (self.times.len(), 2 * self.times.len() / 3);
        let turns = |from: usize, to: usize| {
            (self.times[to].duration_since(self.times[from]).as_secs_f64()) / period.seconds()
        };
        let most = if turns(0, count - 1) < 2.0 { 0 } else { ((0.5 / turns(0, 1) - 0.5) as usize).min(3) };
        let start = History {
            values: &first(self.values, early),
            times: &self.times[..early],
            variables: self.variables,
        };
        let score = |harmonics: usize| {
            mean_square(self.anomalies(&start.seasons(harmonics, period)).span(early..count))
        };
        if score(most) < 0.99 * score(0) { most } else { 0 }
    }

    pub fn fit(&self, choices: Choices) -> Result<Fitted> {
        let (size, count) = (self.values.rows(), self.times.len());
        let mean =
            self.seasons(choices.harmonics.unwrap_or_else(|| self.harmonics(choices.period)), choices.period);
        let mut scaled = self.anomalies(&mean);
        let of_variable = |variable: usize| {
            mean_square(
                scaled
                    .iter()
                    .zip(self.variables.iter().cycle())
                    .filter(|(_, own)| **own == variable)
                    .map(|(value, _)| value),
            )
        };
        let units: Vec<f64> = (0..=self.variables.iter().copied().max().unwrap_or(0))
            .map(|variable| Some(of_variable(variable).sqrt()).filter(|&unit| unit > 0.0).unwrap_or(1.0))
            .collect();
        let [scale, unscale] = [-1, 1].map(|power| {
            self.variables.iter().map(|&variable| units[variable].powi(power)).collect::<Vec<_>>()
        });
        vector::scale_each(&mut scaled, &scale);

        // A full autoregression needs about ten times for each series.
        let modes = choices
            .modes
            .unwrap_or(if 10 * size <= count && size <= 500 { size } else { (count / 10).clamp(1, 20) })
            .min(size);
        let (mut patterns, mut series, mut rest) =
            (Block::identity(size.min(modes)), scaled.clone(), vec![0.0; size]);
        if modes < size {
            let mut complete = filled(&scaled);
            // The gaps take the patterns' own values, in a few passes.
            for _ in 0..if scaled.iter().any(|value| value.is_nan()) { 8 } else { 1 } {
                patterns = dense::svd(&complete)?.left;
                patterns.truncate(modes);
                series = product(patterns.t(), complete.view());
                let explained = product(patterns.view(), series.view());
                complete.iter_mut().zip(scaled.iter().zip(explained.iter())).for_each(
                    |(complete, (value, explained))| {
                        *complete = if value.is_nan() { *explained } else { *value }
                    },
                );
                rest = (0..size)
                    .map(|i| {
                        unscale[i]
                            * mean_square(
                                &(0..count).map(|t| scaled.at(i, t) - explained.at(i, t)).collect::<Vec<_>>(),
                            )
                            .sqrt()
                    })
                    .collect();
            }
            series
                .each_column_mut()
                .zip(scaled.each_column())
                .filter(|(_, values)| values.iter().all(|value| value.is_nan()))
                .for_each(|(column, _)| column.fill(f64::NAN));
        }

        let (early, mut best) = (4 * count / 5, (f64::INFINITY, 0.0));
        for ridge in [1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0] {
            let score =
                mean_square(errors(&series, &regress(&first(&series, early), ridge)?, early - 1).iter());
            best = if score < best.0 { (score, ridge) } else { best };
        }
        let mut step = regress(&series, best.1)?;
        // Gaps can leave the estimate unstable, and then forecasts would grow without bound.
        while vector::norm(&(0..12).fold(step.clone(), |power, _| product(power.view(), power.view())))
            .clamp(0.0, 1e3)
            .total_cmp(&1e3)
            .is_ge()
            || !step.iter().all(|entry| entry.is_finite())
        {
            if !vector::is_finite(&step) {
                bail!(Numerical, "the fit overflowed");
            }
            vector::scale(&mut step, 0.99);
        }
        let (mut restriction, mut prolongation) = (patterns.clone(), patterns);
        vector::scale_each(&mut restriction, &scale);
        vector::scale_each(&mut prolongation, &unscale);
        let root = |series: &Block| {
            positive_root(&moments(series, 0), 1e-8).map(|root| product(prolongation.view(), root.view()))
        };
        Ok(Fitted {
            mean,
            climate: root(&series)?,
            noise: root(&errors(&series, &step, 0))?,
            restriction,
            step,
            prolongation,
            rest,
        })
    }

    /// Fits on the first two thirds, and forecasts from each time of the last. For each lead and
    /// variable: the root mean square errors of the model, of persistence and of the seasonal mean.
    pub fn skill(&self, choices: Choices, leads: &[usize]) -> Result<Vec<(usize, usize, [f64; 3])>> {
        let (count, early) = (self.times.len(), 2 * self.times.len() / 3);
        let fitted = History {
            values: &first(self.values, early),
            times: &self.times[..early],
            variables: self.variables,
        }
        .fit(choices)?;
        let (anomalies, mut scores) = (self.anomalies(&fitted.mean), Vec::new());
        for &lead in leads.iter().filter(|&&lead| early + lead < count) {
            let stepped = (0..lead)
                .fold(product(fitted.restriction.t(), filled(&anomalies).view()), |weights, _| {
                    product(fitted.step.view(), weights.view())
                });
            let forecasts = product(fitted.prolongation.view(), stepped.view());
            for variable in 0..=self.variables.iter().copied().max().unwrap_or(0) {
                let rows = || (0..self.values.rows()).filter(|&i| self.variables[i] == variable);
                let cases = || {
                    (early..count - lead)
                        .flat_map(|t| rows().map(move |i| (i, t)))
                        .filter(|&(i, t)| !self.values.at(i, t).is_nan())
                };
                let rmse = |error: &dyn Fn(usize, usize) -> f64| {
                    mean_square(&cases().map(|(i, t)| error(i, t)).collect::<Vec<_>>()).sqrt()
                };
                let model = rmse(&|i, t| anomalies.at(i, t + lead) - forecasts.at(i, t));
                scores.push((
                    lead,
                    variable,
                    [
                        model,
                        rmse(&|i, t| self.values.at(i, t + lead) - self.values.at(i, t)),
                        rmse(&|i, t| anomalies.at(i, t + lead)),
                    ],
                ));
            }
        }
        Ok(scores)
    }

    /// A tenth of each variable's spread about its mean.
    pub fn default_sigma(&self, fitted: &Fitted, variable: usize) -> f64 {
        let anomalies = self.anomalies(&fitted.mean);
        (0.1 * mean_square(
            anomalies
                .iter()
                .zip(self.variables.iter().cycle())
                .filter(|(_, own)| **own == variable)
                .map(|(value, _)| value),
        )
        .sqrt())
        .max(1e-12)
    }
}
