//! Checks an image against the service's settings, and logs how its instructions will be treated.

use anyhow::{Result, bail};

use crate::deploy::Fault;
use crate::model::{Artifact, RuntimeKind, Service, StopSignal};
use crate::runtime::{ImageSettings, VolumeSpec, shell, volumes};
use crate::stages::Context;

/// Fails, before anything is uploaded, if the image cannot run with the settings in `service`.
pub async fn check(context: &Context, artifact: &Artifact, service: &Service) -> Result<()> {
    // If the builder does not answer, the upload itself reports that.
    let Ok(builder) = context.builder().await else { return Ok(()) };
    let image = ImageSettings::read(&builder, &artifact.tag).await?;
    let kept = volumes::kept_paths(&VolumeSpec::of_service(service), &image);
    if service.runtime != RuntimeKind::Systemd
        && let Some(path) = image.volume_over_code(&builder, &artifact.tag, kept).await?
    {
        bail!(Fault(format!(
            "the image's VOLUME {path} holds its WORKDIR, so keeping it would keep the old code: \
             list it in `service.ephemeral` to get each image's files, or name it in \
             `service.volumes` to keep its data"
        )));
    }
    let notes = match service.runtime {
        RuntimeKind::Systemd => systemd_warnings(&image),
        _ => container_notes(&image, artifact, service).map_err(Fault)?,
    };
    for note in notes.into_iter().chain(stop_signal_warning(&image, service)) {
        context.say(note);
    }
    Ok(())
}

fn container_notes(
    image: &ImageSettings,
    artifact: &Artifact,
    service: &Service,
) -> Result<Vec<String>, String> {
    let mut notes = Vec::new();
    if service.web {
        if service.command.is_none() && image.entrypoint.is_empty() && image.command.is_empty() {
            return Err("the image has no CMD: add one, or set `service.command`".into());
        }
        if service.health.kind() == "image" && image.health_check.is_none() {
            return Err("`health.kind` is `image`, but the image has no HEALTHCHECK".into());
        }
        let port = artifact.port(service)?;
        match image.ports.as_slice() {
            _ if service.port.is_some() => {}
            [] => notes.push(format!("the image has no EXPOSE, so PORT is {port}")),
            [_] => {}
            ports => notes.push(format!(
                "the image exposes {ports:?}: visitors go to port {port}, and \
                 `service.port` chooses another"
            )),
        }
    }
    for path in volumes::kept_paths(&VolumeSpec::of_service(service), image) {
        notes.push(format!(
            "the image declares VOLUME {path}, so its data is kept in a named volume. Old and new \
             instances share it, and it hides what later images have there: `service.ephemeral` \
             turns that off"
        ));
    }
    for path in image.volumes.iter().filter(|path| volumes::is_temporary(path)) {
        if !service.volumes.values().chain(&service.ephemeral).any(|named| named == path) {
            notes.push(format!(
                "VOLUME {path} is temporary: to keep it, name it in `service.volumes`"
            ));
        }
    }
    let entrypoint = image.entrypoint.join(" ");
    if !image.entrypoint.is_empty() && service.commands().next().is_some() {
        match service.keep_entrypoint {
            None => notes.push(format!(
                "warning: `command`, `migrate` and workers bypass the image's ENTRYPOINT \
                 ({entrypoint}): set `service.keep_entrypoint` to true to run them through it, \
                 or to false to confirm this"
            )),
            Some(true)
                if image.entrypoint.len() == 3
                    && shell::shell_text(&image.entrypoint).is_some() =>
            {
                return Err(format!(
                    "the image's ENTRYPOINT ({entrypoint}) would ignore the commands that it is \
                     given: write it as a JSON list, or remove `service.keep_entrypoint`"
                ));
            }
            Some(_) => {}
        }
    }
    Ok(notes)
}

fn systemd_warnings(image: &ImageSettings) -> Vec<String> {
    let ignored = [
        (
            !image.volumes.is_empty(),
            "VOLUME",
            "keep files in the folder that CUTOVER_STORAGE names",
        ),
        (!image.entrypoint.is_empty(), "ENTRYPOINT", "it runs only `service.command`"),
        (image.health_check.is_some(), "HEALTHCHECK", "give its command as `health.command`"),
        (image.user.is_some(), "USER", "it runs as the app's own user"),
    ];
    let mut notes = Vec::new();
    for (is_declared, instruction, advice) in ignored {
        if is_declared {
            notes.push(format!(
                "warning: a systemd service ignores the image's {instruction}: {advice}"
            ));
        }
    }
    notes
}

fn stop_signal_warning(image: &ImageSettings, service: &Service) -> Option<String> {
    let declared = image.declared_signal.as_ref()?;
    let has_unset_worker = service.workers.values().any(|worker| worker.stop_signal.is_none());
    match image.stop_signal() {
        Some(StopSignal::Term) => None,
        None if service.runtime == RuntimeKind::Systemd => Some(format!(
            "warning: the unit gets SIGTERM, and not the image's STOPSIGNAL {declared}"
        )),
        _ if has_unset_worker => Some(format!(
            "warning: workers are stopped with the image's STOPSIGNAL {declared} too: give one \
             that expects another signal a `stop_signal`"
        )),
        _ => None,
    }
}
