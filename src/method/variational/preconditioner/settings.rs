//! The `method.preconditioner` table of the forcing solver.

use std::sync::Arc;

use super::multilevel;
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::memory;
use crate::method::variational::solver::Setting;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    None,
    Lanczos,
    Ritz,
    Revd,
    Nystrom,
    Ritzit,
    Multilevel,
}

pub const KINDS: [(&str, Kind); 6] = [
    ("lanczos", Kind::Lanczos),
    ("ritz", Kind::Ritz),
    ("revd", Kind::Revd),
    ("nystrom", Kind::Nystrom),
    ("ritzit", Kind::Ritzit),
    ("multilevel", Kind::Multilevel),
];

impl Kind {
    /// Whether it comes from the solves that it serves, and not from products of its own.
    pub fn learns(self) -> bool {
        matches!(self, Self::Lanczos | Self::Ritz)
    }
}

#[derive(Clone, Default)]
pub struct Settings {
    pub kind: Kind,
    pub rank: usize,
    pub oversampling: usize,
    /// How far the probe may find the Hessian changed before the preconditioner is made anew.
    pub staleness: f64,
    /// The first outer loop that uses it, from one.
    pub first_loop: usize,
    pub multilevel: Option<Arc<multilevel::Settings>>,
    /// Nobody asked for it, so it may rest while it does not pay.
    pub is_optional: bool,
    /// Changes with any of the above.
    pub fingerprint: [u8; 32],
}

/// The default keeps its vectors, and those that it learns from, within this many numbers.
const DEFAULT_ROOM: usize = 1 << 26;

/// Where more than 20 vectors fit in this many numbers, the default keeps more.
const SMALL_ROOM: usize = 1 << 19;

impl Settings {
    pub fn read(method: &Table, setting: Setting) -> Result<Self> {
        let (table, controls) = (method.table("preconditioner")?, setting.errors.controls(setting.steps));
        if table.get::<String>("kind")?.is_some_and(|kind| kind == "none") {
            return Ok(Self::default());
        }
        let rank = table.checked("rank", "at least 1", |&rank: &usize| rank > 0)?;
        let affordable = (DEFAULT_ROOM / 8 / controls).min(20).max((SMALL_ROOM / controls).min(128));
        let automatic =
            if rank.is_some() || setting.repeats() && affordable > 0 { Kind::Lanczos } else { Kind::None };
        let kind = table.choice(
            "kind",
            &[&[("auto", automatic), ("none", Kind::None)][..], &KINDS].concat(),
            Some(automatic),
        )?;
        if kind == Kind::None {
            return Ok(Self::default());
        }
        if kind == Kind::Multilevel && !setting.is_fixed {
            return Err(table.invalid(
                "kind",
                "\"multilevel\" needs a fixed background covariance; use \"ritzit\" or \"lanczos\"",
            ));
        }
        let read_levels =
            || multilevel::Settings::read(&table, &setting.problem.grid, setting.errors, setting.steps, rank);
        let multilevel = (kind == Kind::Multilevel).then(read_levels).transpose()?.map(Arc::new);
        let is_sketch = !kind.learns() && multilevel.is_none();
        let oversampling = if is_sketch { table.get("oversampling")?.unwrap_or(5).min(controls) } else { 0 };
        let rank = rank.unwrap_or(affordable.max(1)).min(controls);
        let numbers = multilevel
            .as_ref()
            .map_or(8.0 * (rank + oversampling) as f64 * controls as f64, |levels| levels.numbers());
        memory::require(numbers, "this preconditioner", "lower method.preconditioner.rank")?;
        Ok(Self {
            kind,
            rank,
            oversampling,
            staleness: table
                .checked("staleness", "at least 0", |&staleness| staleness >= 0.0)?
                .unwrap_or(0.25),
            first_loop: table.at_least("first_loop", 1, Some(1))?,
            multilevel,
            is_optional: !table.exists(),
            fingerprint: method.fingerprint(&["preconditioner"]).into(),
        })
    }
}
