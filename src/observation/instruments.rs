//! What a system can observe, and how the errors of that are related.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Observation;
use super::correlation::Correlation;
use super::derived::{Derived, Operator};
use crate::error::{Result, bail};
use crate::formats::observations::Place;
use crate::formats::settings::Table;
use crate::grid::{Grid, MAX_NAME, Site};

#[derive(Default)]
pub struct Instruments {
    /// How the errors at one step are correlated, if they are.
    pub correlation: Option<Correlation>,
    /// By the name that observations give as their variable.
    pub derived: Vec<(String, Derived)>,
}

impl Instruments {
    /// `outside` are the model's own operators.
    pub fn read(top: &Table, grid: &Grid, outside: Vec<(String, Arc<dyn Operator>)>) -> Result<Self> {
        let table = top.table("observed")?;
        let own = table
            .keys()
            .into_iter()
            .map(|name| Ok((name.clone(), Derived::read(&table.table(&name)?, grid)?)));
        let mut derived = BTreeMap::new();
        for entry in own.chain(
            outside
                .into_iter()
                .map(|(name, operator)| Ok::<_, crate::error::Error>((name, Derived::Outside(operator)))),
        ) {
            let (name, definition) = entry?;
            if !(1..=MAX_NAME).contains(&name.len())
                || grid.variables().contains(&name)
                || derived.insert(name.clone(), definition).is_some()
            {
                bail!(
                    Invalid,
                    "the observed quantity {name:?} needs a short name of its own, which no variable or operator has"
                );
            }
        }
        Ok(Self {
            correlation: Correlation::read(&top.table("observation_error")?, grid)?,
            derived: derived.into_iter().collect(),
        })
    }

    pub fn find(&self, variable: &str) -> Option<usize> {
        self.derived.binary_search_by(|(name, _)| name.as_str().cmp(variable)).ok()
    }

    pub fn names(&self) -> Vec<String> {
        self.derived.iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn of(&self, observation: &Observation) -> Option<&Derived> {
        self.find(&observation.identity.variable).map(|i| &self.derived[i].1)
    }

    /// The site, and the variable's own name, which a report may leave out.
    pub fn locate(&self, grid: &Grid, variable: &str, place: &Place) -> Result<(Site, String)> {
        match self.find(variable) {
            Some(i) => Ok((self.derived[i].1.locate(grid, place)?, variable.into())),
            None => grid
                .locate(variable, place)
                .map(|site| (site, grid.variables()[grid.site_variable(site)].clone())),
        }
    }

    /// The grid's variable that a site with this name is of, unless the system has no such name.
    pub fn site_variable(&self, grid: &Grid, name: &str) -> Option<usize> {
        self.find(name)
            .map(|i| self.derived[i].1.first_variable())
            .or_else(|| grid.variables().iter().position(|variable| variable == name))
    }

    pub fn are_linear(&self) -> bool {
        self.derived.iter().all(|(_, derived)| matches!(derived, Derived::Total(_) | Derived::Sum(_)))
    }

    /// The name of an operator that has no adjoint.
    pub fn without_adjoint(&self) -> Option<&str> {
        self.derived
            .iter()
            .find(|(_, derived)| matches!(derived, Derived::Outside(operator) if !operator.has_adjoint()))
            .map(|(name, _)| name.as_str())
    }

    pub fn require_local(&self) -> Result<()> {
        if self.correlation.is_some() {
            bail!(
                Invalid,
                "localisation needs independent observation errors; remove `observation_error`, or use \"etkf\" or \"weak-4dvar\""
            );
        }
        match self
            .derived
            .iter()
            .find(|(_, derived)| matches!(derived, Derived::Total(_) | Derived::Outside(_)))
        {
            Some((name, _)) => bail!(
                Invalid,
                "the quantity {name:?} has no place to localise about; remove method.radius, as \"etkf\" does"
            ),
            None => Ok(()),
        }
    }
}
