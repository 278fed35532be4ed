//! `approve`: makes the stages that need it wait until someone runs `cutover approve`.
//!
//! It changes nothing, so it can be repeated and needs no undo.

use anyhow::Result;
use async_trait::async_trait;

use super::{Context, Outcome, Stage};
use crate::pipeline::{Kind, Scope};

pub const KIND: Kind = Kind {
    repeats: true,
    keys: &["when"],
    needs_workspace: false,
    ..Kind::new("approve", Scope::Gate)
};

pub struct Approve;

#[async_trait]
impl Stage for Approve {
    async fn run(&self, _: &Context) -> Result<Outcome> {
        Ok(Outcome::AwaitApproval)
    }
}
