//! This process as one of an installation's nodes, and which apps and servers are its work.

/// The node that this process is.
///
/// An app or a server is *pinned* to a node if it is on that node's own machine. The methods take
/// the name of that node, or `None` for one that every node can connect to.
#[derive(Clone)]
pub struct LocalNode {
    pub name: String,
    /// Whether this node holds the leadership lock, and so does the work that any node could do.
    pub is_leader: bool,
}

impl LocalNode {
    /// Whether this node can connect to the app or server.
    pub fn can_access(&self, pinned_to: &Option<String>) -> bool {
        pinned_to.as_ref().is_none_or(|node| *node == self.name)
    }

    /// Whether this node's workers are the ones that look after the app or server.
    pub fn is_responsible_for(&self, pinned_to: &Option<String>) -> bool {
        pinned_to.as_ref().map_or(self.is_leader, |node| *node == self.name)
    }
}
