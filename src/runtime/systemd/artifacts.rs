//! An app's folder on a systemd server: its releases, its user and its storage.

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;

use super::layout::{self, Layout};
use super::runtime::Systemd;
use super::tarball;
use crate::host::Output;
use crate::host::facts::{self, HostFacts};
use crate::model::{App, Artifact, Platform, Service};
use crate::runtime::traits::{Artifacts, DataPolicy, Storage};

const EPMD_PORT: u16 = 4369;

impl Systemd {
    /// Creates the app's user and folders, and returns whether `release` is there already.
    async fn prepare_app_dir(&self, app: &App, release: &str) -> Result<bool> {
        let steps = r#"
            dir=$1 user=$2 release=$3 tenant=$4
            id "$user" >/dev/null 2>&1 || useradd --system --user-group --no-create-home \
                --home-dir "$dir/storage" --shell /usr/sbin/nologin "$user"
            install -d -m 755 "${dir%/*}"
            install -d -m 750 -g "$user" "$dir" "$dir/releases"
            [ -e "$dir/.tenant" ] || echo "$tenant" >"$dir/.tenant"
            if [ "$(cat "$dir/.tenant")" != "$tenant" ]; then
                echo "$dir holds another tenant's data: to hand that over, remove .tenant there" >&2
                exit 1
            fi
            install -d -m 700 -o "$user" -g "$user" "$dir/storage"
            [ ! -d "$dir/$release" ] || echo present"#;
        let layout = Layout::of(app);
        let tenant = app.tenant_id.to_string();
        let output = self.sh(steps, &[&layout.dir, &layout.user, release, &tenant]).await?;
        Ok(output.contains("present"))
    }

    /// Runs epmd, through which Erlang nodes find each other, as a unit of its own. An epmd that
    /// a node started would stop with that node's unit.
    async fn ensure_epmd(&self, release_path: &str) -> Result<()> {
        let steps = r#"
            for epmd in "$1"/erts-*/bin/epmd; do
                [ -f "$epmd" ] && [ ! -L "$epmd" ] || exit 0
                install -D -m 755 "$epmd" "$2"
                printf '%s' "$3" >/etc/systemd/system/cutover-epmd.service
                systemctl daemon-reload
                exec systemctl enable -q --now cutover-epmd.service
            done"#;
        if !self.host.is_listening(EPMD_PORT).await {
            self.sh(steps, &[release_path, layout::EPMD, &layout::epmd_unit()]).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Artifacts for Systemd {
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()> {
        let server = &self.server;
        let host_facts = HostFacts::of(&*self.host).await?;
        ensure!(
            host_facts.has_systemd,
            "{server} does not run systemd: use the container pipeline there"
        );
        facts::check_architecture(&artifact.architecture, server, &host_facts.architecture)?;
        let path = Layout::of(app).release_path(&artifact.tag);
        if self.prepare_app_dir(app, &Layout::release_dir(&artifact.tag)).await? {
            out.say(&format!("{server} has the release"));
        } else {
            let folder = service.artifact.as_deref().context("`service.artifact` is not set")?;
            let contents = format!("{}/.", folder.trim_end_matches('/'));
            let archive = self.builder.extract(&artifact.tag, &contents).await?;
            tarball::upload(&*self.host, server, archive, &self.builder.spool, &path, out).await?;
        }
        if service.platform == Some(Platform::Elixir) {
            self.ensure_epmd(&path).await?;
        }
        Ok(())
    }

    /// Leaves out the releases that a slot links to. After the database has been restored, one of
    /// them may be running although the database does not know it.
    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        let steps = r#"
            [ -d "$1/releases" ] || exit 0
            cd "$1"
            for release in releases/*; do
                [ "$release" -ef blue ] || [ "$release" -ef green ] || echo "${release#*/}"
            done"#;
        let output = self.sh(steps, &[&Layout::of(app).dir]).await?;
        Ok(output.lines().map(|run| format!("cutover/{}:{run}", app.name)).collect())
    }

    async fn discard(&self, app: &App, tag: &str) -> Result<()> {
        self.sh(r#"rm -rf "$1" "$1".draft*"#, &[&Layout::of(app).release_path(tag)]).await?;
        Ok(())
    }
}

#[async_trait]
impl Storage for Systemd {
    async fn remove_app(&self, app: &App, data: DataPolicy) -> Result<()> {
        let steps = r#"
            dir=$1 app=$2 user=$3 data=$4 tenant=$5
            [ -d "$dir" ] || exit 0
            cd "$dir"
            [ "$(cat .tenant)" = "$tenant" ] || exit 0
            for file in .start.*; do
                unit=$app-${file#.start.}.service
                rm -f "/etc/systemd/system/$unit" \
                    "/etc/systemd/system/multi-user.target.wants/$unit"
            done
            systemctl daemon-reload
            rm -rf releases blue green .dir.* .env.* .start.*
            [ "$data" = keep ] || { cd /; rm -rf "$dir"; userdel "$user"; }"#;
        let layout = Layout::of(app);
        let data = match data {
            DataPolicy::Keep => "keep",
            DataPolicy::Purge => "purge",
        };
        let tenant = app.tenant_id.to_string();
        self.sh(steps, &[&layout.dir, &app.name, &layout.user, data, &tenant]).await?;
        Ok(())
    }
}
