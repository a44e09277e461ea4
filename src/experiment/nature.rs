//! A simulated truth, and sensors that observe it.

use crate::error::Result;
use crate::formats::observations::{Place, Report};
use crate::linalg::random::{self, Purpose};
use crate::linalg::vector;
use crate::model;
use crate::system::System;

pub struct Nature<'a> {
    system: &'a System,
    pub step: u64,
    pub truth: Vec<f64>,
}

impl<'a> Nature<'a> {
    /// The truth starts one draw of the background's error away from the background.
    pub fn new(system: &'a System) -> Self {
        let background = &system.problem.background;
        let mut truth = vec![0.0; background.state.len()];
        if let Some(covariance) = &background.covariance {
            covariance.sample(&mut [random::stream(system.problem.seed, 0, 0, Purpose::Truth)], &mut truth);
        }
        vector::add(&mut truth, 1.0, &background.state);
        Self { system, step: 0, truth }
    }

    pub fn advance(&mut self) -> Result<()> {
        let (problem, mut stepped) = (&self.system.problem, vec![0.0; self.truth.len()]);
        model::advance(&*problem.model, self.step, &self.truth, &mut stepped)?;
        self.step += 1;
        if let Some(noise) = &problem.model_error {
            noise.sample(&mut [random::stream(problem.seed, self.step, 0, Purpose::Truth)], &mut self.truth);
            vector::add(&mut stepped, 1.0, &self.truth);
        }
        self.truth = stepped;
        Ok(())
    }

    /// Measures every element at the present step.
    pub fn observe(&self, sigma: f64) -> Result<Vec<Report>> {
        let time = self.system.schedule.time(self.step)?;
        let noise = random::normal(
            &mut random::stream(self.system.problem.seed, self.step, 0, Purpose::Network),
            self.truth.len(),
        );
        let report = |(index, (truth, noise)): (i64, (&f64, f64))| Report {
            time,
            place: Place { index: Some(index), ..Place::default() },
            value: truth + sigma * noise,
            sigma,
            ..Report::default()
        };
        Ok((0..).zip(self.truth.iter().zip(noise)).map(report).collect())
    }
}
