//! `/api/v1`: each route reads its request and calls one use case.

use http::StatusCode;
use serde::Serialize;
use warp::reply::Response;

use super::reply;
use super::request::Request;
use crate::control::requests::SecretValue;
use crate::control::{Control, Result};
use crate::model::{Delivery, Release, Run, RunKind};

pub async fn route(control: &Control, path: &[&str], mut request: Request) -> Result<Response> {
    let caller = control.authenticate(request.bearer_token()).await?;
    let [for_checks, purge, force, follow] = ["checks", "purge", "force", "follow"]
        .map(|name| request.parameter(name).map(|set| set == Some(true)));
    match (request.method.clone().as_str(), path) {
        ("GET", ["status"]) => ok(control.status(caller).await?),

        ("GET", ["servers"]) => ok(control.servers(caller, request.paging()?).await?),
        ("POST", ["servers"]) => created(control.add_server(caller, request.json().await?).await?),
        ("GET", ["servers", server]) => ok(control.server(caller, server).await?),

        ("PATCH", ["servers", server]) => {
            ok(control.change_server(caller, server, request.json().await?).await?)
        }
        ("DELETE", ["servers", server]) => {
            ok(control.remove_server(caller, server, purge?, force?).await?)
        }
        ("POST", ["servers", server, "check"]) => ok(control.check_server(caller, server).await?),

        ("GET", ["apps"]) => ok(control.apps(caller, request.paging()?).await?),
        ("POST", ["apps"]) => created(control.add_app(caller, request.json().await?).await?),
        ("GET", ["apps", app]) => ok(control.app(caller, app).await?),
        ("PATCH", ["apps", app]) => {
            ok(control.change_app(caller, app, request.json().await?).await?)
        }

        ("DELETE", ["apps", app]) => ok(control.remove_app(caller, app, purge?, force?).await?),
        ("GET", ["apps", app, "logs"]) => Ok(reply::lines(
            control
                .app_logs(caller, app, request.parameter("lines")?.unwrap_or(100), follow?)
                .await?,
        )),
        ("POST", ["apps", app, "exec"]) => {
            Ok(reply::lines(control.exec(caller, app, request.json().await?).await?))
        }
        ("POST", ["apps", app, "restart" | "start"]) => {
            accepted(control.cycle(caller, app, RunKind::Restart).await?)
        }
        ("POST", ["apps", app, "stop"]) => {
            accepted(control.cycle(caller, app, RunKind::Stop).await?)
        }

        ("GET", ["apps", app, "env"]) => ok(control.variables(caller, app).await?),
        ("PATCH", ["apps", app, "env"]) => {
            ok(control.change_variables(caller, app, request.json().await?).await?)
        }
        ("GET", ["apps", app, "secrets"]) => {
            ok(control.secrets(caller, app, request.paging()?).await?)
        }
        ("PUT", ["apps", app, "secrets", name]) => {
            let SecretValue { value } = request.json().await?;
            ok(control.set_secret(caller, app, name, for_checks?, &value).await?)
        }
        ("DELETE", ["apps", app, "secrets", name]) => {
            ok(control.remove_secret(caller, app, name, for_checks?).await?)
        }

        ("POST", ["apps", app, "deploy"]) => {
            accepted(control.deploy(caller, app, request.json().await?).await?)
        }
        ("POST", ["apps", app, "rollback"]) => {
            accepted(control.roll_back(caller, app, request.json().await?).await?)
        }
        ("GET", ["apps", app, "runs"]) => {
            ok(control.history::<Run>(caller, app, request.paging()?).await?)
        }
        ("GET", ["apps", app, "releases"]) => {
            ok(control.history::<Release>(caller, app, request.paging()?).await?)
        }
        ("GET", ["apps", app, "releases", version]) => {
            ok(control.release(caller, app, version).await?)
        }
        ("GET", ["apps", app, "deliveries"]) => {
            ok(control.history::<Delivery>(caller, app, request.paging()?).await?)
        }

        ("GET", ["runs", run]) => ok(control.run(caller, run).await?),
        ("GET", ["runs", run, "logs"]) => {
            let (after, wait) = (request.parameter::<u32>("after")?, request.parameter("wait")?);
            ok(control.log(caller, run, after.unwrap_or(0).into(), wait.unwrap_or(false)).await?)
        }
        ("POST", ["runs", run, "approve"]) => ok(control.approve(caller, run).await?),
        ("POST", ["runs", run, "promote"]) => ok(control.promote(caller, run).await?),
        ("POST", ["runs", run, "cancel"]) => ok(control.cancel(caller, run).await?),

        _ => Err(request.not_found()),
    }
}

fn ok(body: impl Serialize) -> Result<Response> {
    Ok(reply::json(StatusCode::OK, &body))
}

fn created(body: impl Serialize) -> Result<Response> {
    Ok(reply::json(StatusCode::CREATED, &body))
}

fn accepted(body: impl Serialize) -> Result<Response> {
    Ok(reply::json(StatusCode::ACCEPTED, &body))
}
