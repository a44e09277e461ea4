//! The `twin` table: a simulated truth and its observing network.

use crate::covariance::{self, Covariance};
use crate::cycle::Cycler;
use crate::error::{Context, Result};
use crate::formats::observations::Place;
use crate::formats::settings::Table;
use crate::grid::Site;
use crate::model::Model;

pub struct Twin {
    pub cycles: u64,
    /// Cycles that are left out of the scores.
    pub burn_in: Option<u64>,
    /// Steps between observations.
    pub every: u64,
    /// The first step that is observed.
    pub first: u64,
    pub sigma: f64,
    /// The share of observations that are wrong by a further 5 to 15 sigmas.
    pub gross: f64,
    pub sensors: Sensors,
    /// Steps to the forecast that is scored; zero for none.
    pub lead_steps: u64,
    /// The truth's first state, where it is not drawn about the background.
    pub state: Option<Vec<f64>>,
    /// The truth's model, where it is not the system's.
    pub model: Option<Box<dyn Model>>,
    pub noise: Noise,
}

/// What is added to the truth at each step.
pub enum Noise {
    None,
    /// The system's model error.
    Same,
    Own(Covariance),
}

pub enum Sensors {
    /// Every so many elements, from an offset.
    Strided {
        stride: usize,
        offset: usize,
    },
    Fixed(Vec<Site>),
    /// They start at these `x`, move `speed` each step, and re-enter at the other end.
    Moving {
        x: Vec<f64>,
        speed: f64,
    },
    /// This many elements, drawn anew each time.
    Random(usize),
}

impl Twin {
    pub fn read(table: &Table, cycler: &Cycler) -> Result<Self> {
        let grid = &cycler.problem.grid;
        let truth = table.table("truth")?;
        let model = truth.table("model")?;
        let model = model
            .exists()
            .then(|| super::read_model(&model, &cycler.schedule).map(|read| read.0))
            .transpose()?;
        if model.as_ref().is_some_and(|dynamics| dynamics.grid.describe_layout() != grid.describe_layout()) {
            return Err(truth.invalid("model", "it must have the system's grid"));
        }
        let noise = match truth.value("model_error") {
            Some(toml::Value::Boolean(true)) => Noise::Same,
            Some(toml::Value::Boolean(false)) => Noise::None,
            // A different model is the truth's own kind of model error.
            None if model.is_some() => Noise::None,
            _ => covariance::read(&truth.table("model_error")?, grid)?.map_or(Noise::Same, Noise::Own),
        };
        let every = table.at_least("every", 1, Some(1))?;
        Ok(Self {
            cycles: table.at_least("cycles", 1, Some(100))? as u64,
            burn_in: table.get::<usize>("burn_in")?.map(|cycles| cycles as u64),
            every: every as u64,
            first: table.get("first")?.unwrap_or(every) as u64,
            sigma: table
                .checked("sigma", "between 1e-60 and 1e60", |sigma| (1e-60..1e60).contains(sigma))?
                .unwrap_or(1.0),
            gross: table.fraction("gross")?.unwrap_or(0.0),
            sensors: Sensors::read(table, cycler)?,
            lead_steps: table
                .get::<usize>("lead_steps")?
                .map_or(cycler.schedule.window, |steps| steps as u64),
            state: grid.field(&truth, "state", None)?,
            model: model.map(|dynamics| dynamics.model),
            noise,
        })
    }
}

impl Sensors {
    fn read(table: &Table, cycler: &Cycler) -> Result<Self> {
        let grid = &cycler.problem.grid;
        let fixed = |key: &str, places: Vec<Place>| {
            places.iter().map(|place| grid.locate("", place)).collect::<Result<_>>().at(table.name(key))
        };
        if let Some(indices) = table.get::<Vec<usize>>("indices")? {
            return fixed(
                "indices",
                indices
                    .into_iter()
                    .map(|index| Place { index: Some(index as i64), ..Place::default() })
                    .collect(),
            )
            .map(Self::Fixed);
        }
        if let Some(x) = table.get::<Vec<f64>>("x")? {
            let sites = fixed("x", x.iter().map(|&x| Place { x: Some(x), ..Place::default() }).collect())?;
            return match table.get("speed")? {
                Some(_) if grid.as_lattice().is_none() => {
                    Err(table.invalid("speed", "moving sensors need a line or a ring"))
                }
                Some(speed) => Ok(Self::Moving { x, speed }),
                None => Ok(Self::Fixed(sites)),
            };
        }
        let within = format!("from 1 to the state's {} elements", grid.size());
        if let Some(count) = table.checked("random", &within, |count| (1..=grid.size()).contains(count))? {
            return Ok(Self::Random(count));
        }
        let offset = table.checked("offset", "an element of the state", |&offset| offset < grid.size())?;
        Ok(Self::Strided { stride: table.at_least("stride", 1, Some(1))?, offset: offset.unwrap_or(0) })
    }
}
