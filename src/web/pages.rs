//! `/runs/RUN`, where a commit status leads: the run and its log so far, as plain text.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::StatusCode;
use warp::reply::{Reply, Response, with_header, with_status};

use super::request::Request;
use crate::control::views::RunView;
use crate::control::{Control, Problem, Result};

pub async fn run(control: Arc<Control>, id: &str, request: &Request) -> Result<Response> {
    let token = request.bearer_token().map(String::from).or_else(|| request.basic_password());
    let caller = match control.authenticate(token.as_deref()).await {
        Err(Problem::Unauthorized(_)) => {
            let advice = "Sign in with any user name, and a Cutover token as the password.\n";
            let ask = with_header(advice, "www-authenticate", "Basic realm=\"Cutover\"");
            return Ok(with_status(ask, StatusCode::UNAUTHORIZED).into_response());
        }
        caller => caller?,
    };
    let RunView { run, app, .. } = control.run(caller, id).await?;
    let commit = run.commit_sha.map(|sha| format!(" at {sha}")).unwrap_or_default();
    let heading = format!(
        "{} of {app}{commit}: {}\n{}\n",
        run.kind,
        run.state,
        run.reason.map(|reason| reason + "\n").unwrap_or_default()
    );
    let log =
        stream::try_unfold((control, id.to_owned(), 0), move |(control, id, after)| async move {
            let lines = control.log(caller, &id, after, false).await?.lines;
            let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
            Ok::<_, Problem>(lines.last().map(|last| (text, (control, id, last.number))))
        });
    // warp wants a stream that can be shared between threads, which a channel is.
    let (sender, receiver) = tokio::sync::mpsc::channel(1);
    tokio::spawn(async move {
        let mut parts = std::pin::pin!(stream::once(async { Ok(heading) }).chain(log));
        while let Some(part) = parts.next().await
            && sender.send(part).await.is_ok()
        {}
    });
    let page = warp::reply::stream(tokio_stream::wrappers::ReceiverStream::new(receiver));
    let page = with_header(page, "content-type", "text/plain; charset=utf-8");
    Ok(with_header(page, "x-content-type-options", "nosniff").into_response())
}
