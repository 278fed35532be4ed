//! Fills a Dockerfile's `ARG`s from the stage's `args`, the run, and the app's variables.

use anyhow::Result;

use crate::model::{SecretKind, Variables};
use crate::runtime::builder::declared_arguments;
use crate::stages::Context;

pub struct BuildArgs {
    pub values: Variables,
    /// The `ARG`s that a variable fills, or would if it were set.
    pub from_variables: Vec<String>,
}

/// Finds a value for each `ARG`. Secrets are never used, since the value of an `ARG` stays in the
/// image's history.
pub async fn resolve(context: &Context, dockerfile: &str) -> Result<BuildArgs> {
    let Context { app, run, step, .. } = context;
    let mut values = step.spec.args.clone();
    if let Some(image) = &step.spec.image {
        values.entry("BUILDER_IMAGE".into()).or_insert(image.clone());
    }
    let run_variables = context.run_variables();
    let mut variables = if run.request.fork { Variables::new() } else { app.state.env.clone() };
    variables.extend(run.request.env.clone());

    let mut from_variables = Vec::new();
    for (name, has_default) in declared_arguments(dockerfile) {
        if values.contains_key(&name) {
            continue;
        }
        if name.starts_with("CUTOVER_")
            && let Some(value) = run_variables.get(&name)
        {
            values.insert(name, value.clone());
            continue;
        }
        let mut db = context.store().read();
        if db.secret_row(app.entity.id, SecretKind::Production, &name).await?.is_some() {
            context.say(format!(
                "warning: ARG {name} is not filled from the secret, as the image would show its \
                 value. Give the build stage `secrets: [{name}]`, and read it with \
                 `RUN --mount=type=secret,id={name}`"
            ));
        } else if has_default {
            if variables.contains_key(&name) {
                context.say(format!(
                    "ARG {name} keeps its default: remove that to have the variable {name} fill it"
                ));
            }
        } else {
            match variables.remove(&name) {
                Some(value) => {
                    context.say(format!("ARG {name} is filled from the variable"));
                    values.insert(name.clone(), value);
                }
                None => context.say(format!(
                    "ARG {name} is empty: a variable of that name, or the stage's `args`, fills it"
                )),
            }
            from_variables.push(name);
        }
    }
    Ok(BuildArgs { values, from_variables })
}
