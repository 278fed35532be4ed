//! The built-in stages, wrapped so that each passes checkpoints, with fakes for git and Docker.

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;

use super::Fake;
use crate::model::Artifact;
use crate::pipeline::{self, Step};
use crate::stages::{CancelPolicy, Context, Outcome, Stage, Stages};

impl Fake {
    /// The built-in stages, with fakes for the two that need git and Docker.
    pub fn stages(&self) -> Stages {
        let built_in = Stages::built_in();
        let mut stages = Stages::default();
        for kind in built_in.kinds() {
            let stage = match kind.name {
                "clone" | "build" => Arc::new(self.clone()),
                name => built_in.get(name).unwrap(),
            };
            stages.register(kind, WithCheckpoints { fake: self.clone(), stage });
        }
        stages
    }
}

#[async_trait]
impl Stage for Fake {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        if context.step.uses == "clone" {
            let file = self.pipeline.as_bytes();
            let compiled = pipeline::compile("test", file, &context.plugin_names)?;
            return Ok(Outcome::Plan(Box::new(compiled.pipeline)));
        }
        let tag = Artifact::tag_for(&context.app, &context.run);
        self.built.lock().unwrap().insert(tag.clone());
        context.write_entry(&Artifact { tag, ..Artifact::default() }).await?;
        Ok(Outcome::Done)
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        let is_here =
            self.built.lock().unwrap().contains(&Artifact::tag_for(&context.app, &context.run));
        Ok(context.step.uses == "build" && !is_here && context.is_workspace_needed().await?)
    }
}

/// Wraps a stage, to name the checkpoints after it and to add one before and one after it runs.
struct WithCheckpoints {
    fake: Fake,
    stage: Arc<dyn Stage>,
}

#[async_trait]
impl Stage for WithCheckpoints {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        self.fake.change("before", |world| world.stage = context.step.name.clone()).await?;
        let record_visit =
            || self.fake.world().visits.push((context.app.name.clone(), context.run.entity.id));
        record_visit();
        let outcome = self.stage.run(context).await?;
        record_visit();
        self.fake.checkpoint("after").await?;
        Ok(outcome)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        self.fake.world().stage = format!("undo {}", context.step.name);
        self.stage.undo(context).await
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.stage.abandon(context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        self.fake.world().stage = format!("tidy {}", context.step.name);
        self.stage.tidy(context).await
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        self.stage.is_lost(context).await
    }

    fn cancel_policy(&self, step: &Step) -> CancelPolicy {
        self.stage.cancel_policy(step)
    }
}
