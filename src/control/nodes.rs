//! The nodes, and which of them a request is for.

use super::views::NodeView;
use super::{Control, Problem, RemovalOptions, Result};
use crate::model::{Node, Page};
use crate::store::Lock;

impl Control {
    pub async fn nodes(&self) -> Result<Page<NodeView>> {
        let mut db = self.store.read();
        let (leader, nodes) = (db.holder(Lock::Leadership).await?, db.all::<Node>().await?);
        let view = |node: Node| NodeView {
            leads: leader == Some(node.entity.id) || !self.store.is_shared(),
            node,
        };
        Ok(Page::single(nodes.into_iter().rev().map(view).collect()))
    }

    /// Before any change to `what`, which belongs to `node`: has the request passed on if that is another.
    pub(super) async fn require_node(&self, what: &str, node: &Option<String>) -> Result<()> {
        let Some(name) = node.as_ref().filter(|_| !self.services.node.can_access(node)) else {
            return Ok(());
        };
        Err(match self.store.read().named::<Node>(name).await? {
            Some(node) => Problem::WrongNode(Box::new(node)),
            None => Problem::Conflict(format!(
                "{what} is on the machine of the node {name}, which is not running"
            )),
        })
    }

    /// As that, but with `force`, a node that is gone is no obstacle.
    pub(super) async fn require_node_unless_forced(
        &self,
        what: &str,
        node: &Option<String>,
        options: RemovalOptions,
    ) -> Result<()> {
        match self.require_node(what, node).await {
            Err(Problem::Conflict(_)) if options.force => Ok(()),
            other => other,
        }
    }
}
