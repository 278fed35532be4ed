//! Records in the audit log who changed what.

use super::{Caller, Control, Result};
use crate::model::{AuditEntry, Entity};

impl Control {
    /// Runs `change`, and adds an entry to the audit log if it succeeds.
    pub async fn audited<T>(
        &self,
        caller: Caller,
        action: String,
        fields: Vec<String>,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        // Read the token's name first, because the change may revoke this very token.
        let actor = self.store.read().get(caller.token).await?.name;
        let result = change.await?;
        let mut tx = self.store.begin().await?;
        let tenant_id = caller.tenant;
        tx.insert(&AuditEntry { entity: Entity::new(), tenant_id, actor, action, fields }).await?;
        tx.commit().await?;
        Ok(result)
    }
}
