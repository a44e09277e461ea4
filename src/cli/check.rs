//! `varcast check`.

use clap::Args;

use super::{SystemFile, terminal};
use crate::error::{Result, bail};
use crate::linalg::memory;
use crate::system::contract::{self, Finding};

/// The daemon itself, with SQLite's cache full and the allocator's huge pages partly used.
const PROGRAM_MB: f64 = 130.0;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    system: SystemFile,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let (system, bytes) = memory::tallied(|| self.system.load());
        let system = system?;
        terminal::print(format_args!(
            "{}: {} elements; {}\nIt will need about {:.0} MB of memory, and 400 bytes for each of a window's observations.\n",
            system.name,
            system.problem.size(),
            system.problem.grid.describe_layout(),
            PROGRAM_MB + bytes / 1e6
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
