//! What every model, observation operator and covariance must satisfy: its adjoint is its
//! transpose, and its linearisation is its derivative.

use rand::RngExt;

use crate::covariance::Covariance;
use crate::error::Result;
use crate::formats::observations::Place;
use crate::grid::Site;
use crate::linalg::random::{self, Purpose, Stream};
use crate::linalg::vector::{self, dot, norm};
use crate::method::Problem;
use crate::model::{self, Derivative, Model};
use crate::observation::{Derived, Identity, Observation, Observed};

/// The most that `<A x, y>` and `<x, Aᵀ y>` may differ, relative to the vectors' sizes.
const ADJOINT_TOLERANCE: f64 = 1e-12;
/// The lowest order of convergence that counts as two.
const SECOND_ORDER: f64 = 1.9;

pub struct Finding {
    pub operator: &'static str,
    pub adjoint_error: f64,
    /// The order at which the linearisation's error falls; infinite where it is only round-off.
    pub order: f64,
}

impl Finding {
    pub fn adjoint_holds(&self) -> bool {
        self.adjoint_error <= ADJOINT_TOLERANCE
    }

    pub fn linearisation_holds(&self) -> bool {
        self.order >= SECOND_ORDER
    }
}

type Map<'a> = &'a dyn Fn(&[f64], &mut [f64]) -> Result<()>;

/// A function, and what are claimed to be its derivative at `about` and the transpose of that.
struct Claim<'a> {
    operator: &'static str,
    about: &'a [f64],
    outputs: usize,
    function: Map<'a>,
    tangent: Map<'a>,
    adjoint: Map<'a>,
}

impl Claim<'_> {
    fn check(&self, stream: &mut Stream) -> Result<Finding> {
        let apply = |map: Map, input: &[f64], len: usize| {
            let mut out = vec![0.0; len];
            map(input, &mut out).map(|()| out)
        };
        // Three vectors, so that the identity also covers how blocks are handled.
        let (x, y) = (random::normal(stream, 3 * self.about.len()), random::normal(stream, 3 * self.outputs));
        let (forward, backward) = (apply(self.tangent, &x, y.len())?, apply(self.adjoint, &y, x.len())?);
        // The size that the two inner products typically have.
        let typical = (norm(&forward) * norm(&y) / (y.len() as f64).sqrt()).max(f64::MIN_POSITIVE);
        let adjoint_error = (dot(&forward, &y) - dot(&x, &backward)).abs() / typical;

        let (direction, slope) = (&x[..self.about.len()], &forward[..self.outputs]);
        let centre = apply(self.function, self.about, self.outputs)?;
        let scale = Some(norm(self.about) / norm(direction)).filter(|&scale| scale > 0.0).unwrap_or(1.0);
        let (mut order, mut previous) = (f64::INFINITY, None);
        for length in (2..=7).map(|digits| scale * 0.1f64.powi(digits)) {
            let mut moved = self.about.to_vec();
            vector::add(&mut moved, length, direction);
            let mut remainder = vector::difference(&apply(self.function, &moved, self.outputs)?, &centre);
            vector::add(&mut remainder, -length, slope);
            let (error, round_off) = (norm(&remainder), 1e-13 * (norm(&centre) + scale * norm(slope)));
            if error <= round_off {
                break;
            }
            order = previous.replace(error).map_or(order, |previous: f64| (previous / error).log10());
        }
        Ok(Finding { operator: self.operator, adjoint_error, order })
    }
}

/// Checks the model, the covariances, and interpolation on the grid.
pub fn check(problem: &Problem) -> Result<Vec<Finding>> {
    let stream = &mut random::stream(problem.seed, 0, 0, Purpose::Contract);
    // A background is often uniform, which would hide a wrong index in the derivative.
    let mut state = problem.background.state.clone();
    if let Some(covariance) = &problem.background.covariance {
        covariance.sample(std::slice::from_mut(stream), &mut state);
        vector::add(&mut state, 1.0, &problem.background.state);
    }
    let mut findings = Vec::new();
    match problem.model.derivative() {
        Derivative::None => model::advance(&*problem.model, 0, &state, &mut state.clone())?,
        _ => findings.push(check_model(&*problem.model, &state, stream)?),
    }
    findings.push(check_observation(problem, &state, stream)?);
    for (name, covariance) in [
        ("background covariance", &problem.background.covariance),
        ("model error covariance", &problem.model_error),
    ] {
        findings.extend(
            covariance.as_ref().map(|covariance| check_covariance(name, covariance, stream)).transpose()?,
        );
    }
    Ok(findings)
}

fn check_model(model: &dyn Model, state: &[f64], stream: &mut Stream) -> Result<Finding> {
    let claim = Claim {
        operator: "model",
        about: state,
        outputs: state.len(),
        function: &|states, out| model::advance(model, 0, states, out),
        tangent: &|increments, out| model.tangent(0, state, increments, out),
        adjoint: &|gradients, out| model.adjoint(0, state, gradients, out),
    };
    claim.check(stream)
}

fn check_covariance(operator: &'static str, covariance: &Covariance, stream: &mut Stream) -> Result<Finding> {
    let root = |controls: &[f64], out: &mut [f64]| {
        covariance.root(controls, out);
        Ok(())
    };
    let adjoint = |states: &[f64], out: &mut [f64]| {
        covariance.root_transpose(states, out);
        Ok(())
    };
    let about = &random::normal(stream, covariance.controls());
    Claim { operator, about, outputs: covariance.size(), function: &root, tangent: &root, adjoint: &adjoint }
        .check(stream)
}

/// Observes some elements, and points between them where the grid can interpolate.
fn check_observation(problem: &Problem, state: &[f64], stream: &mut Stream) -> Result<Finding> {
    let grid = &problem.grid;
    let mut observations: Vec<Observation> = (0..20)
        .map(|i| {
            let [element, other] = [(); 2].map(|()| stream.random_range(0..grid.size()));
            let position =
                [0, 1].map(|axis| 0.7 * grid.position(element)[axis] + 0.3 * grid.position(other)[axis]);
            let between = Site::Between { variable: grid.variable(element), position };
            let site =
                if i % 2 == 0 && grid.stencil(between).is_ok() { between } else { Site::Element(element) };
            Observation {
                identity: Identity::default(),
                step: 0,
                site,
                value: 0.0,
                sigma: stream.random_range(0.5..2.0),
            }
        })
        .collect();
    for (name, derived) in problem
        .instruments
        .derived
        .iter()
        .filter(|(_, derived)| !matches!(derived, Derived::Outside(operator) if !operator.has_adjoint()))
    {
        let places = (0..grid.size())
            .filter(|&element| grid.variable(element) == derived.first_variable())
            .take(5)
            .map(|element| Place { index: Some(element as i64), ..Place::default() });
        let sites: Vec<Site> = places.filter_map(|place| derived.locate(grid, &place).ok()).collect();
        observations.extend(sites.into_iter().map(|site| Observation {
            identity: Identity { variable: name.clone(), ..Identity::default() },
            step: 0,
            site,
            value: 0.0,
            sigma: 1.0,
        }));
    }
    let observed = Observed::new(grid, &problem.instruments, &observations, None)?.linearised(state)?;
    let claim = Claim {
        operator: "observation operator",
        about: state,
        outputs: observed.len(),
        function: &|states, out| {
            observed.innovations(states, out)?;
            vector::scale(out, -1.0);
            Ok(())
        },
        tangent: &|increments, out| {
            observed.tangent(increments, out);
            Ok(())
        },
        adjoint: &|departures, out| {
            observed.add_adjoint(&mut departures.to_vec(), out);
            Ok(())
        },
    };
    claim.check(stream)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::from_toml;

    const SYSTEM: &str = "cycle = { start = 2026-01-01, step = '1h' }
        background = { state = 3, covariance = { kind = 'diagonal', sigma = 1 } }
        method.kind = 'weak-4dvar'";

    #[test]
    fn every_model_grid_and_covariance_keeps_the_contract() {
        let folder = tempfile::tempdir().unwrap();
        let file = |name: &str, text: &str| {
            std::fs::write(folder.path().join(name), text).unwrap();
            format!("{:?}", folder.path().join(name))
        };
        let dense = file("dense", "2,1,0\n1,3,-1\n0,-1,4");
        let sparse =
            file("sparse", "%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 5\n3 3 -1\n2 3 2");
        let points =
            format!("grid={{kind='points',file={}}}", file("points", "variable,x,y\nh,0,0\nh,1,0\nh,0,2"));
        let models = [
            vec!["model={kind='lorenz96',size=4}".into()],
            vec!["model={kind='lorenz96',size=12345,dt=0.1}".into()],
            vec![
                "model.kind='persistence'".into(),
                "grid={kind='plane',nx=7,ny=4,variables=['a','b','c']}".into(),
            ],
            vec![format!("model={{kind='linear',matrix={}}}", file("model", "1,2,3\n4,5,6\n7,8,10")), points],
            vec![format!("model={{kind='linear',matrix={sparse}}}"), "grid={kind='line',size=3}".into()],
            vec!["model.kind='advection'".into(), "observation_error={kind='soar',length=0.2}".into()],
            vec!["model.kind='advection-diffusion'".into()],
            vec![
                "model.kind='shallow-water'".into(),
                "observation_error={kind='gaussian',length=0.5}".into(),
            ],
            vec!["model.kind='lorenz63'".into(), "observed={a={kind='speed',of=['x','z']},b={kind='log',of='y',offset=9},c={kind='power',of='x',exponent=1.5,offset=9},d={kind='sum',of=['x','y']}}".into()],
            vec!["model.kind='persistence'".into(), "grid={kind='latlon',lat=[60,50],lon=[350,10],spacing=5,variables=['a','b']}".into()],
            vec![
                "model.kind='burgers'".into(),
                "background={covariance={kind='soar',sigma=0.1,length=0.05}}".into(),
            ],
        ];
        let covariances = ["diagonal'", "soar',length=1.5", "exponential',length=2", "gaussian',length=1"]
            .map(|kind| format!("sigma=2,kind='{kind}"));
        let laplacian = "kind='laplacian',sigma=2,length=0.7".to_string();
        let from_files = [
            format!("kind='matrix',file={dense}"),
            format!("kind='factor',file={}", file("factor", "1,2\n3,4\n5,6")),
        ];
        let cases =
            models.iter().flat_map(|model| covariances.iter().map(move |covariance| (model, covariance)));
        for (model, covariance) in cases
            .chain([1, 2, 7].map(|model| (&models[model], &laplacian)))
            .chain(from_files.iter().map(|covariance| (&models[4], covariance)))
        {
            let covariance = format!("model_error.covariance={{{covariance}}}");
            let overrides: Vec<&str> = model.iter().chain([&covariance]).map(String::as_str).collect();
            for finding in check(&from_toml(SYSTEM, &overrides).unwrap().problem).unwrap() {
                let Finding { operator, adjoint_error, order } = finding;
                assert!(
                    finding.adjoint_holds() && finding.linearisation_holds(),
                    "{overrides:?}: {operator}: {adjoint_error:e}, order {order}"
                );
            }
        }
    }

    #[test]
    fn a_slightly_wrong_derivative_or_adjoint_is_caught() {
        let scaled = |factor: f64| {
            move |x: &[f64], out: &mut [f64]| {
                out.iter_mut().zip(x).for_each(|(out, x)| *out = factor * x);
                Ok(())
            }
        };
        let square = |x: &[f64], out: &mut [f64]| {
            out[0] = x[0] * x[0];
            Ok(())
        };
        let verdict = |tangent: f64, adjoint: f64| {
            let claim = Claim {
                operator: "",
                about: &[3.0],
                outputs: 1,
                function: &square,
                tangent: &scaled(tangent),
                adjoint: &scaled(adjoint),
            };
            let finding = claim.check(&mut random::stream(0, 0, 0, Purpose::Contract)).unwrap();
            (finding.linearisation_holds(), finding.adjoint_holds())
        };
        assert_eq!(
            [verdict(6.0, 6.0), verdict(6.001, 6.001), verdict(6.0, 6.0 + 1e-9)],
            [(true, true), (false, true), (true, false)]
        );
    }
}
