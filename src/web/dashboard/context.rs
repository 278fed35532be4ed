//! What a page's handler is given, and what it returns.

use std::sync::Arc;

use maud::Markup;

use crate::control::{Access, Caller, Control};
use crate::model::Role;
use crate::web::request::Request;

/// An authenticated request for a page.
pub struct PageContext<'a> {
    pub control: &'a Arc<Control>,
    pub caller: Caller,
    pub request: &'a Request,
}

impl PageContext<'_> {
    /// Whether the caller has `role`, or a higher one, in their tenant.
    pub fn has_role(&self, role: Role) -> bool {
        self.caller.require(Access::Tenant(role)).is_ok()
    }

    pub fn is_operator(&self) -> bool {
        self.caller.require(Access::Operator(Role::Viewer)).is_ok()
    }
}

/// A page's own title and HTML, without the layout that all pages share.
pub struct PageContent {
    pub title: String,
    pub body: Markup,
}
