//! The types of a pipeline file. The JSON Schema that validates a file is generated from them.
//!
//! The doc comments here become the schema's descriptions, which editors show to users.

use std::borrow::Cow;
use std::collections::BTreeMap;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::when::{Conditions, When};
use crate::model::{Checks, Patterns, Period, Script, Service, Variables};

/// A Cutover pipeline: the stages that build, test and deploy an app, and how the app runs.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(title = "Cutover pipeline")]
pub struct File {
    /// The built-in pipeline to start from: `container`, `systemd`, `elixir`, `swarm` or `none`.
    /// Default: `elixir` for an app with a `mix.exs` and no Dockerfile, and otherwise `container`.
    pub extends: Option<String>,
    /// How the app runs, and how a new version is rolled out.
    pub service: Service,
    /// The stages to add, change or remove, by name. A stage with the name of an inherited stage is
    /// merged into it. `false` removes an inherited stage.
    #[schemars(extend("propertyNames" = {"format": "name"}))]
    pub stages: IndexMap<String, StageEntry>,
    /// Conditions for the whole run, which is skipped unless they match. A run that you start
    /// manually ignores them.
    pub when: Conditions,
    /// The other branches and the pull requests that are built and tested, but not deployed.
    pub checks: Checks,
    /// Patterns of tag names. Pushing a tag that matches deploys its commit.
    pub deploy_tags: Patterns,
    /// How many stages can run at once. Default: 4.
    #[schemars(range(min = 1, max = 32))]
    pub parallel: Option<u8>,
}

/// A value in the `stages` map.
#[derive(Debug, Deserialize)]
#[serde(untagged)]
pub enum StageEntry {
    /// `false` removes an inherited stage. The schema does not allow `true`.
    Enabled(bool),
    Stage(Box<StageSpec>),
}

impl JsonSchema for StageEntry {
    fn schema_name() -> Cow<'static, str> {
        "StageEntry".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [generator.subschema_for::<StageSpec>(), {"const": false}]})
    }
}

/// One stage of the pipeline. The keys that a stage accepts depend on its kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StageSpec {
    /// The kind of stage, such as `approve`. A stage that has `run` does not need this key.
    pub uses: Option<String>,
    /// The commands to run in a container, with `/bin/sh -e`.
    pub run: Option<Script>,
    /// The image to run in, with a copy of the checkout in `/workspace`. Default: the built image.
    /// In the `build` stage, this is the value of the build argument `BUILDER_IMAGE`.
    #[schemars(extend("format" = "image"))]
    pub image: Option<String>,
    /// The stages that must finish before this one starts.
    pub needs: Vec<String>,
    /// The stages that must wait for this one. `before: [upload]` makes a deploy wait for it.
    pub before: Vec<String>,
    /// Conditions for this stage, which is skipped unless they match.
    pub when: When,
    /// Environment variables for the commands. The stage does not get the app's own variables.
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub env: Variables,
    /// The names of the app's secrets that the stage can read. A `run` stage gets them as
    /// environment variables, and the `build` stage as secret mounts.
    #[schemars(extend("items" = {"type": "string", "format": "variable"}))]
    pub secrets: Vec<String>,
    /// The time limit for each attempt, such as `10m`.
    pub timeout: Option<Period>,
    /// How many more attempts to make after a failure. Default: 0.
    #[schemars(range(max = 10))]
    pub retries: u8,
    /// If true, the run continues when this stage fails, and can still succeed.
    pub allow_failure: bool,
    /// Folders in the container to keep from one run to the next.
    #[schemars(extend("items" = {"type": "string", "format": "folder"}))]
    pub cache: Vec<String>,
    /// Containers that run beside the stage. Each one's name is also its host name.
    #[schemars(extend("propertyNames" = {"format": "name"}))]
    pub services: BTreeMap<String, Sidecar>,
    /// The Dockerfile's path, relative to the app's folder. Default: `Dockerfile` in the context.
    pub dockerfile: Option<String>,
    /// The text of a Dockerfile, which is used if `dockerfile` is not set.
    pub dockerfile_inline: Option<String>,
    /// The build context, relative to the app's folder. It can be any folder in the repository.
    pub context: Option<String>,
    /// The stage of a multi-stage Dockerfile to build.
    pub target: Option<String>,
    /// Build arguments: values for the Dockerfile's `ARG` instructions.
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub args: Variables,
    /// Options for a kind of stage that an extension adds.
    pub with: Variables,
}

/// A container that runs beside a stage, such as a database for its tests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sidecar {
    /// The image to run, such as `postgres:17`.
    #[schemars(extend("format" = "image"))]
    pub image: String,
    /// Environment variables for the container.
    #[serde(default)]
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub env: Variables,
    /// Shell commands to run in place of the image's own command.
    pub run: Option<Script>,
    /// A command that Cutover repeats in the container until it succeeds, before the stage starts.
    /// Default: the image's `HEALTHCHECK`, if it has one.
    pub ready: Option<Script>,
}
