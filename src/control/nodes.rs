//! Lists the nodes, and decides which node must handle a request.

use super::views::NodeView;
use super::{Control, Problem, RemovalOptions, Result};
use crate::model::{Node, Page};
use crate::store::Lock;

impl Control {
    pub async fn nodes(&self) -> Result<Page<NodeView>> {
        let mut db = self.store.read();
        let leader = db.holder(Lock::Leadership).await?;
        let nodes = db.all::<Node>().await?;
        let view = |node: Node| NodeView {
            leads: leader == Some(node.entity.id) || !self.store.is_shared(),
            node,
        };
        Ok(Page::single(nodes.into_iter().rev().map(view).collect()))
    }

    /// Fails if `resource` is on the machine of another `node`. The error is
    /// [`Problem::WrongNode`] if that node is running, and the API then forwards the request to it.
    /// So call this before making any change.
    pub(super) async fn require_node(&self, resource: &str, node: &Option<String>) -> Result<()> {
        let Some(name) = node else { return Ok(()) };
        if self.services.node.can_access(node) {
            return Ok(());
        }
        Err(match self.store.read().named::<Node>(name).await? {
            Some(node) => Problem::WrongNode(Box::new(node)),
            None => Problem::Conflict(format!(
                "{resource} is on the machine of the node {name}, which is not running"
            )),
        })
    }

    /// Calls [`Self::require_node`], but lets a forced removal continue if the node is not running.
    pub(super) async fn require_node_unless_forced(
        &self,
        resource: &str,
        node: &Option<String>,
        options: RemovalOptions,
    ) -> Result<()> {
        match self.require_node(resource, node).await {
            Err(Problem::Conflict(_)) if options.force => Ok(()),
            other => other,
        }
    }
}
