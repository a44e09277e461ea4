//! `varcast twin`.

use clap::Args;

use super::{SystemFile, terminal};
use crate::error::Result;
use crate::experiment::twin::{self, Score};

#[derive(Args)]
pub struct Twin {
    #[command(flatten)]
    system: SystemFile,

    /// The number of cycles, in place of twin.cycles
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    cycles: Option<u64>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Twin {
    pub fn run(self) -> Result<()> {
        let mut system = self.system.load()?;
        if let Some(cycles) = self.cycles {
            if system.twin.burn_in.take_if(|burn_in| *burn_in >= cycles).is_some() {
                terminal::note(
                    "warning: twin.burn_in would leave no cycle to score, so a tenth of them are left out",
                );
            }
            system.twin.cycles = cycles;
        }
        let bar = terminal::progress(system.twin.cycles, "cycles");
        let report = twin::run(&system, || bar.inc(1))?;
        drop(bar);
        if self.json {
            return terminal::print_json(&report);
        }
        let row = |name: &str, score: Score| {
            [name.into()]
                .into_iter()
                .chain([score.rmse, score.spread, score.coverage].map(terminal::figure))
                .collect()
        };
        let forecast = format!("forecast, {} steps ahead", report.lead_steps);
        let rows = [
            row("analysis, at observed steps", report.analysis),
            row("analysis, at every step", report.window),
            row(&forecast, report.forecast),
            row("no assimilation", report.free_run),
        ];
        terminal::print_table(&["", "rmse", "spread", "90% coverage"], &rows)?;
        terminal::note(format_args!(
            "{} cycles in {:.2} s; the first {} are not scored",
            report.cycles, report.seconds, report.burn_in
        ));
        Ok(())
    }
}
