//! Docker's defaults for a service, whose tasks may run on any of the Swarm's machines.

use anyhow::Result;

use super::Swarm;

impl Swarm {
    /// Brings the manager's `log_config` and `ulimits` up to date, with no more open files than
    /// every machine can give.
    pub(super) async fn read_defaults(&self) -> Result<()> {
        self.manager.read_defaults().await?;
        if self.manager.ulimits().is_none() {
            return Ok(());
        }
        // A machine that Cutover cannot reach is no reason not to start a service.
        for docker in self.engines().await.unwrap_or_default() {
            if docker.read_defaults().await.is_ok() {
                self.manager.lower_ulimits_to(&docker);
            }
        }
        Ok(())
    }
}
