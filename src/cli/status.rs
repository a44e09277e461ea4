//! `varcast status`.

use clap::Args;

use super::client::Target;
use super::terminal;
use crate::error::Result;
use crate::remote::{timestamp, v1};

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let (mut client, mut systems) = (self.target.connect().await?, Vec::new());
        if self.target.system.is_empty() {
            let mut page_token = String::new();
            while systems.is_empty() || !page_token.is_empty() {
                let page = client
                    .list_systems(v1::ListSystemsRequest { page_size: 0, page_token })
                    .await?
                    .into_inner();
                systems.extend(page.systems);
                page_token = page.next_page_token;
            }
        } else {
            systems.push(
                client.get_system(v1::GetSystemRequest { name: self.target.system }).await?.into_inner(),
            );
        }
        let row = |system: &v1::System| {
            vec![
                system.name.trim_start_matches("systems/").into(),
                system.state().as_str_name().to_lowercase(),
                system.finished_cycle_count.to_string(),
                (system.closed_window_count - system.finished_cycle_count).to_string(),
                timestamp(system.analysis_time).map_or("-".into(), |time| time.to_string()),
                system.failure.clone(),
            ]
        };
        let failure = if systems.iter().any(|system| !system.failure.is_empty()) { "failure" } else { "" };
        terminal::print_table(
            &["system", "state", "cycles", "waiting", "latest analysis", failure],
            &systems.iter().map(row).collect::<Vec<_>>(),
        )
    }
}
