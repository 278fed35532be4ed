//! The pipeline file as types. The JSON Schema, and so the checking of a file, is made from them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::when::{Conditions, When};
use crate::model::{Checks, Patterns, Period, Script, Service, Variables};

/// A Cutover pipeline.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(title = "Cutover pipeline")]
pub struct File {
    /// The built-in pipeline to start from, or `none`. Default: `container`.
    pub extends: Option<String>,
    pub service: Service,
    /// Merged by name over the inherited stages. `false` removes an inherited one.
    #[schemars(extend("propertyNames" = {"format": "name"}))]
    pub stages: IndexMap<String, StageEntry>,
    /// The whole run is skipped unless these hold. Runs started by hand ignore them.
    pub when: Conditions,
    pub checks: Checks,
    /// Tags whose push deploys their commit.
    pub deploy_tags: Patterns,
    /// How many stages run at once. Default: 4.
    #[schemars(range(min = 1, max = 32))]
    pub parallel: Option<u8>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged)]
pub enum StageEntry {
    Kept(bool),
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StageSpec {
    /// The kind of stage. A stage that has `run` needs none.
    pub uses: Option<String>,
    /// Commands for `/bin/sh -e`, in a container.
    pub run: Option<Script>,
    /// Run in this image, with the checkout in /workspace. Default: the built image.
    /// In `build`, the value of the argument BUILDER_IMAGE.
    #[schemars(extend("format" = "image"))]
    pub image: Option<String>,
    /// Stages that this one waits for.
    pub needs: Vec<String>,
    /// Stages that wait for this one.
    pub before: Vec<String>,
    pub when: When,
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub env: Variables,
    /// The app's secrets that the stage may read: as variables, or in `build` as secret mounts.
    #[schemars(extend("items" = {"type": "string", "format": "variable"}))]
    pub secrets: Vec<String>,
    /// For each attempt.
    pub timeout: Option<Period>,
    /// Further attempts after a failure.
    #[schemars(range(max = 10))]
    pub retries: u8,
    /// The run goes on, and can succeed, if this stage fails.
    pub allow_failure: bool,
    /// Folders in the container that are kept from run to run.
    #[schemars(extend("items" = {"type": "string", "format": "folder"}))]
    pub cache: Vec<String>,
    /// Containers beside the stage, each reached by its name.
    #[schemars(extend("propertyNames" = {"format": "name"}))]
    pub services: BTreeMap<String, Sidecar>,
    /// From the app's folder. Default: `Dockerfile` in the context.
    pub dockerfile: Option<String>,
    /// The text of a Dockerfile, for when `dockerfile` is not set.
    pub dockerfile_inline: Option<String>,
    /// The folder to build, from the app's folder. It may be above it, within the repository.
    pub context: Option<String>,
    /// The Dockerfile's stage to build.
    pub target: Option<String>,
    /// Values for the Dockerfile's `ARG`s.
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub args: Variables,
    /// Options for a kind of stage that an extension adds.
    pub with: Variables,
}

/// A container that runs beside a stage, such as a database for its tests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sidecar {
    #[schemars(extend("format" = "image"))]
    pub image: String,
    #[serde(default)]
    #[schemars(extend("propertyNames" = {"format": "variable"}))]
    pub env: Variables,
    /// Replaces the image's own command.
    pub run: Option<Script>,
    /// Repeated inside the service until it succeeds. Default: the image's HEALTHCHECK, if any.
    pub ready: Option<Script>,
}
