//! What a forecast's members say: quantiles, and the chance of passing a threshold.

use crate::error::{Result, bail};
use crate::formats::states::{Column, Exceedance, Threshold};
use crate::linalg::Block;
use crate::method::forecast::Members;

const MOST_MEMBERS: usize = 10_000;
const MOST_PRODUCTS: usize = 100;

/// What is wanted beside the mean and the standard deviation.
#[derive(Clone, Debug, Default)]
pub struct Products {
    pub quantiles: Vec<f64>,
    pub thresholds: Vec<Threshold>,
    /// The members themselves.
    pub members: bool,
    /// How many members to draw, for a method that has none of its own.
    pub samples: Option<usize>,
}

impl Products {
    /// Checks the request.
    pub fn members_needed(&self) -> Result<Members> {
        if let Some(level) = self.quantiles.iter().find(|level| !(0.0..=1.0).contains(*level)) {
            bail!(Invalid, "the quantile {level} is not between 0 and 1");
        }
        if self.thresholds.iter().any(|threshold| !threshold.value.is_finite())
            || self.quantiles.len() + self.thresholds.len() > MOST_PRODUCTS
        {
            bail!(
                Invalid,
                "thresholds must be finite, and there may be {MOST_PRODUCTS} thresholds and quantiles in all"
            );
        }
        fn repeats<T: PartialEq>(list: &[T]) -> bool {
            (0..list.len()).any(|i| list[..i].contains(&list[i]))
        }
        if repeats(&self.quantiles) || repeats(&self.thresholds) {
            bail!(Invalid, "a quantile or a threshold is given twice");
        }
        Ok(match (self.members || !self.quantiles.is_empty() || !self.thresholds.is_empty(), self.samples) {
            (false, None) => Members::None,
            (false, Some(_)) => {
                bail!(Invalid, "a number of samples has no effect without quantiles, thresholds or members")
            }
            (true, None) => Members::Usual,
            (true, Some(count @ 2..=MOST_MEMBERS)) => Members::Count(count),
            (true, Some(count)) => {
                bail!(Invalid, "the number of samples is {count}, and must be from 2 to {MOST_MEMBERS}")
            }
        })
    }
}

/// Follows the members of some elements through a forecast.
pub struct Tracker<'a> {
    products: &'a Products,
    elements: &'a [usize],
    /// For each threshold, element and member: whether it has been passed yet.
    passed: Vec<Vec<bool>>,
}

impl<'a> Tracker<'a> {
    pub fn new(products: &'a Products, elements: &'a [usize]) -> Self {
        Self { products, elements, passed: vec![Vec::new(); products.thresholds.len()] }
    }

    /// Takes in the next step. Each list has a value for each element.
    pub fn columns(&mut self, members: &Block) -> Vec<Column> {
        let (count, elements) = (members.columns(), self.elements);
        let of = |element: usize| members.each_column().map(move |member| member[element]);
        let mut quantiles = vec![Vec::new(); self.products.quantiles.len()];
        for &element in elements.iter().take_while(|_| !self.products.quantiles.is_empty()) {
            let mut sorted: Vec<f64> = of(element).collect();
            sorted.sort_by(f64::total_cmp);
            for (level, values) in self.products.quantiles.iter().zip(&mut quantiles) {
                // The k-th of N members has k / (N + 1) of the distribution below it, on average.
                let rank = (level * (count + 1) as f64 - 1.0).clamp(0.0, (count - 1) as f64);
                let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
                values.push(below + rank.fract() * (above - below));
            }
        }
        let mut columns: Vec<Column> = self
            .products
            .quantiles
            .iter()
            .zip(quantiles)
            .map(|(&level, values)| Column::Quantile(level, values))
            .collect();
        for (&threshold, passed) in self.products.thresholds.iter().zip(&mut self.passed) {
            passed.resize(elements.len() * count, false);
            let mut exceedance = Exceedance { threshold, now: Vec::new(), so_far: Vec::new() };
            for (&element, passed) in elements.iter().zip(passed.chunks_exact_mut(count)) {
                let passes = || {
                    of(element).map(|value| {
                        if threshold.below { value < threshold.value } else { value > threshold.value }
                    })
                };
                passed.iter_mut().zip(passes()).for_each(|(passed, passes)| *passed |= passes);
                exceedance.now.push(passes().filter(|&passes| passes).count() as f64 / count as f64);
                exceedance.so_far.push(passed.iter().filter(|&&passed| passed).count() as f64 / count as f64);
            }
            columns.push(Column::Exceedance(exceedance));
        }
        let each = members.each_column().enumerate().take_while(|_| self.products.members);
        columns.extend(each.map(|(number, member)| {
            Column::Member(number, elements.iter().map(|&element| member[element]).collect())
        }));
        columns
    }
}
