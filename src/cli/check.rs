//! `varcast check`.

use clap::Args;

use super::{SystemFile, terminal};
use crate::error::{Result, bail};
use crate::system::contract::{self, Finding};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    system: SystemFile,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let system = self.system.load()?;
        terminal::print(format_args!(
            "{}: {} elements; {}\n",
            system.name,
            system.problem.size(),
            system.problem.grid.describe_layout()
        ))?;
        let findings = contract::check(&system.problem)?;
        let verdict = |finding: &Finding| match (finding.adjoint_holds(), finding.linearisation_holds()) {
            (true, true) => "ok",
            (false, _) => "FAILED: the adjoint is not the tangent's transpose",
            (_, false) => "FAILED: the tangent is not the derivative",
        };
        let row = |finding: &Finding| {
            let order = if finding.order.is_finite() {
                format!("order {:.2}", finding.order)
            } else {
                "exact".into()
            };
            vec![
                finding.operator.into(),
                format!("{:.1e}", finding.adjoint_error),
                order,
                verdict(finding).into(),
            ]
        };
        terminal::print_table(
            &["operator", "adjoint error", "linearisation", "result"],
            &findings.iter().map(row).collect::<Vec<_>>(),
        )?;
        match findings.iter().find(|finding| verdict(finding) != "ok") {
            Some(finding) => bail!(Invalid, "the {} fails its check", finding.operator),
            None => Ok(()),
        }
    }
}
