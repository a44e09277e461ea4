//! A simulated truth, and sensors that observe it.

use rand::RngExt;

use crate::error::Result;
use crate::grid::Site;
use crate::linalg::random::{self, Purpose};
use crate::linalg::vector;
use crate::model;
use crate::observation::{Identity, Observation, Observed};
use crate::system::System;
use crate::system::twin::{Noise, Sensors};

pub struct Nature<'a> {
    system: &'a System,
    /// The step of `truth`, once there is one.
    step: Option<u64>,
    pub truth: Vec<f64>,
    /// The last network, which a fixed one shares.
    network: Option<Observed>,
}

impl<'a> Nature<'a> {
    /// Unless it is given, the truth starts one draw of the background's error from the background.
    pub fn new(system: &'a System) -> Self {
        let (background, stream) =
            (&system.problem.background, &mut [random::stream(system.problem.seed, 0, 0, Purpose::Truth)]);
        let mut truth = vec![0.0; background.state.len()];
        match (&background.covariance, &background.ensemble) {
            (Some(covariance), _) => covariance.sample(stream, &mut truth),
            (None, Some(members)) => {
                let scale = ((members.columns() - 1) as f64).sqrt().recip();
                for (member, weight) in
                    members.each_column().zip(random::normal(&mut stream[0], members.columns()))
                {
                    vector::add(&mut truth, scale * weight, &vector::difference(member, &background.state));
                }
            }
            (None, None) => {}
        }
        vector::add(&mut truth, 1.0, &background.state);
        Self { system, step: None, truth: system.twin.state.clone().unwrap_or(truth), network: None }
    }

    /// Moves to the next step, which at first is step 0, and returns what is observed there.
    pub fn advance(&mut self) -> Result<Vec<Observation>> {
        let (problem, twin) = (&self.system.problem, &self.system.twin);
        let step = *self.step.insert(self.step.map_or(0, |step| step + 1));
        if step > 0 {
            let mut stepped = vec![0.0; self.truth.len()];
            model::advance(
                twin.model.as_deref().unwrap_or(&*problem.model),
                step - 1,
                &self.truth,
                &mut stepped,
            )
            .map_err(|cause| cause.at("the truth"))?;
            let noise = match &twin.noise {
                Noise::None => None,
                Noise::Same => problem.model_error.as_ref(),
                Noise::Own(covariance) => Some(covariance),
            };
            if let Some(noise) = noise {
                noise.sample(&mut [random::stream(problem.seed, step, 0, Purpose::Truth)], &mut self.truth);
                vector::add(&mut stepped, 1.0, &self.truth);
            }
            self.truth = stepped;
        }
        if step.checked_sub(twin.first).is_some_and(|since| since % twin.every == 0) {
            self.observe(step)
        } else {
            Ok(Vec::new())
        }
    }

    fn observe(&mut self, step: u64) -> Result<Vec<Observation>> {
        let (problem, twin) = (&self.system.problem, &self.system.twin);
        let (grid, stream) = (&problem.grid, &mut random::stream(problem.seed, step, 0, Purpose::Network));
        let sites: Vec<Site> = match &twin.sensors {
            &Sensors::Strided { stride, offset } => {
                (offset..grid.size()).step_by(stride).map(Site::Element).collect()
            }
            Sensors::Fixed(sites) => sites.clone(),
            Sensors::Moving { x, speed } => {
                let axis = grid.as_lattice().map(|lattice| lattice.axes[0]);
                let length = axis
                    .map_or(0.0, |axis| (axis.size - usize::from(!axis.periodic)) as f64 * axis.spacing)
                    .max(f64::MIN_POSITIVE);
                x.iter()
                    .map(|x| Site::Between {
                        variable: 0,
                        position: [(x + speed * step as f64).rem_euclid(length), 0.0],
                    })
                    .collect()
            }
            &Sensors::Random(count) => {
                rand::seq::index::sample(stream, grid.size(), count).into_iter().map(Site::Element).collect()
            }
        };
        // With no place in their identity, they keep this order. Only quality control needs one.
        let identity = Identity { time: self.system.schedule.time(step)?, ..Identity::default() };
        let blank = |site| Observation {
            identity: Identity {
                variable: grid.variables()[grid.site_variable(site)].clone(),
                place: if self.system.quality.screens() { Identity::place_of(site) } else { String::new() },
                ..identity.clone()
            },
            step,
            site,
            value: 0.0,
            sigma: twin.sigma,
        };
        let mut observations: Vec<Observation> = sites.into_iter().map(blank).collect();
        let network = Observed::new(grid, &problem.instruments, &observations, self.network.as_ref())?;
        let (mut exact, mut errors) = (vec![0.0; network.len()], random::normal(stream, network.len()));
        network.predict(&self.truth, &mut exact)?;
        network.colour(&mut errors);
        if twin.gross > 0.0 {
            let stream = &mut random::stream(problem.seed, step, 0, Purpose::GrossErrors);
            for error in &mut errors {
                let size = stream.random_range(-10.0..10.0f64);
                *error +=
                    f64::from(stream.random_bool(twin.gross)) * twin.sigma * (size + 5f64.copysign(size));
            }
        }
        observations
            .iter_mut()
            .zip(exact.iter().zip(errors))
            .for_each(|(observation, (exact, error))| observation.value = exact + error);
        self.network = Some(network);
        Ok(observations)
    }
}
