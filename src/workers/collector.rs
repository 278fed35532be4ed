//! Deletes what is old. It touches only what Cutover made, and what no release or run still needs.

use std::collections::HashSet;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::{RunsOn, Worker, WorkerContext, for_each};
use crate::deploy::{Services, each};
use crate::model::{
    App, Artifact, AuditEntry, Delivery, DiskSample, Event, HealthResult, MetricSample, Node,
    Period, Release, Run, RuntimeKind, Timestamp,
};
use crate::runtime::builder::{self, Trace};
use crate::runtime::job;
use crate::store::{JournalEntry, Tx};

const DAY: u64 = 24 * 3600;
const HEALTH_RESULTS: u32 = 1000;
/// To list its build cache, an older Docker measures every container and volume too.
const PRUNE_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "What is kept")]
pub struct Retention {
    /// Releases of each app, with their artifacts. The live one and its rollback target always stay
    #[arg(long, env = "CUTOVER_KEEP_RELEASES", default_value_t = Self::default().keep_releases, value_name = "N")]
    keep_releases: u32,
    /// Runs of each app with their logs, and as many deliveries
    #[arg(long, env = "CUTOVER_KEEP_RUNS", default_value_t = Self::default().keep_runs, value_name = "N")]
    keep_runs: u32,
    /// Events and audit entries
    #[arg(long, env = "CUTOVER_KEEP_HISTORY", default_value_t = Self::default().keep_history, value_name = "DURATION")]
    keep_history: Period,
    /// Readings of CPU, memory, requests and disk
    #[arg(long, env = "CUTOVER_KEEP_READINGS", default_value_t = Self::default().keep_readings, value_name = "DURATION")]
    keep_readings: Period,
    /// Build cache, since its last use
    #[arg(long, env = "CUTOVER_KEEP_CACHE", default_value_t = Self::default().keep_cache, value_name = "DURATION")]
    keep_cache: Period,
}

impl Default for Retention {
    fn default() -> Self {
        let [keep_history, keep_readings, keep_cache] =
            [30, 1, 7].map(|days| Period::seconds(days * DAY));
        Self { keep_releases: 10, keep_runs: 500, keep_history, keep_readings, keep_cache }
    }
}

fn ago(period: Period) -> Timestamp {
    SystemTime::now().checked_sub(period.0).map_or(Timestamp(0), Timestamp::from)
}

#[derive(Default)]
pub struct GarbageCollector {
    pruned_at: Mutex<Option<Instant>>,
}

#[async_trait]
impl Worker for GarbageCollector {
    fn name(&self) -> &'static str {
        "gc"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(300)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        let (services, keep) = (&*context.services, context.retention);
        // Any node may have built any app.
        let apps = services.store.read().all::<App>().await?;
        let apps = for_each(apps, |app| collect_app(services, app, keep)).await;
        if services.node.is_leader {
            let mut tx = services.store.begin().await?;
            tx.delete_older::<Event>(ago(keep.keep_history)).await?;
            tx.delete_older::<AuditEntry>(ago(keep.keep_history)).await?;
            tx.delete_older::<MetricSample>(ago(keep.keep_readings)).await?;
            tx.delete_older::<DiskSample>(ago(keep.keep_readings)).await?;
            tx.commit().await?;
        }
        let mut collected = remove_copies(services).await.and(apps);
        if services.store.is_shared() {
            collected = collected.and(remove_jobs(services).await);
        }

        let mut pruned_at = self.pruned_at.lock().await;
        if pruned_at.is_some_and(|at| at.elapsed() < PRUNE_INTERVAL.min(keep.keep_cache.0)) {
            return collected;
        }
        let pruned = prune_cache(services, keep.keep_cache).await;
        *pruned_at = Some(Instant::now());
        collected.and(pruned)
    }
}

async fn collect_app(services: &Services, app: App, keep: Retention) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let app = tx.lock(app.entity.id).await?;
    let (began, tends) =
        (crate::model::Id::<Run>::generate(), services.node.is_responsible_for(&app.node));
    let mut unfinished = tx.unfinished_runs().await?;
    unfinished.retain(|run| run.app_id == app.entity.id);
    let releases: Vec<Release> = tx.owned(app.entity.id).await?;
    let live = releases.iter().find(|release| Some(release.version) == app.live_version());
    let newest = releases
        .iter()
        .rev()
        .take(keep.keep_releases.max(1) as usize)
        .map(|release| Some(release.version));
    let warm = app.state.live.and_then(|live| live.standby).map(|standby| standby.version);
    let needed = [app.live_version(), live.and_then(|live| live.previous_version), warm];
    let wanted: HashSet<_> = newest
        .chain(needed)
        .chain(unfinished.iter().map(|run| run.release_version))
        .flatten()
        .collect();
    // A running deployment may yet go back to what it displaced.
    let is_deploying = unfinished
        .iter()
        .any(|run| run.is_deployment() && run.started_at.is_some() && !run.awaiting_approval);
    let mut kept: HashSet<_> = unfinished.iter().map(|run| Artifact::tag_for(&app, run)).collect();
    // An image that was adopted has no label of ours, so only its release shows whose tag it is.
    let mut dropped = Vec::new();
    for release in &releases {
        if !tends || is_deploying || wanted.contains(&release.version) {
            kept.insert(release.artifact.tag.clone());
        } else {
            tx.delete(release.entity.id).await?;
            dropped.push(release.artifact.tag.clone());
        }
    }
    // Releases that differ only in their variables share an artifact.
    dropped.retain(|tag| !kept.contains(tag));
    if !unfinished.iter().any(Run::is_deployment) {
        let in_use = app.state.live.map(|live| live.secret_copies()).unwrap_or_default();
        tx.delete_secret_copies(app.entity.id, &in_use).await?;
    }
    if tends {
        trim_history(&mut tx, &app, keep, is_deploying).await?;
    }
    tx.commit().await?;

    // An artifact is named after its run, so one from a run that came later is known to be none of this.
    let is_garbage =
        |tag: &String| !kept.contains(tag) && Artifact::run_of(tag).is_some_and(|run| run < began);
    let kinds: HashSet<RuntimeKind> =
        releases.iter().map(|release| release.service.runtime).collect();
    let servers =
        if tends { services.store.read().servers_of(app.entity.id).await? } else { Vec::new() };
    let (app, kinds, dropped) = (&app, &kinds, &dropped);
    let swept = each(&servers, |(server, _)| async move {
        for kind in kinds {
            let runtime = services.connections.runtime(server, *kind).await?;
            for tag in runtime
                .artifacts(app)
                .await?
                .into_iter()
                .filter(is_garbage)
                .chain(dropped.clone())
                .collect::<HashSet<_>>()
            {
                runtime.discard(app, &tag).await?;
            }
        }
        Ok(())
    })
    .await;
    let builder = services.connections.builder().docker().await?;
    for tag in builder
        .tags_of(app)
        .await?
        .into_iter()
        .filter(is_garbage)
        .chain(dropped.clone())
        .collect::<HashSet<_>>()
    {
        builder.untag(&tag).await?;
    }
    swept.map(drop)
}

async fn trim_history(tx: &mut Tx, app: &App, keep: Retention, is_deploying: bool) -> Result<()> {
    if let Some(live) = app.state.live.filter(|_| !is_deploying) {
        tx.delete_retired_secrets(
            app.entity.id,
            live.standby.map_or(live.since, |standby| standby.since),
        )
        .await?;
    }
    tx.trim_runs(app, keep.keep_runs, Trace::NAME).await?;
    tx.trim::<Delivery, _>(app.entity.id, keep.keep_runs).await?;
    tx.trim::<HealthResult, _>(app.entity.id, HEALTH_RESULTS).await
}

/// The jobs that this node had begun for runs that another has since finished.
async fn remove_jobs(services: &Services) -> Result<()> {
    let builder = services.connections.builder().docker().await?;
    let jobs = job::list(&builder).await?;
    let unfinished = services.store.read().unfinished_runs().await?;
    for name in jobs
        .iter()
        .filter(|name| unfinished.iter().all(|run| !name.contains(&run.entity.id.to_string())))
    {
        job::remove(&builder, name).await?;
    }
    Ok(())
}

/// Checkouts of runs that have ended, and mirrors that nothing has fetched into for a month.
async fn remove_copies(services: &Services) -> Result<()> {
    let entries = |name: &str| {
        services
            .data
            .join("private")
            .join(name)
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .collect::<Vec<_>>()
    };
    let mut garbage = entries("checkouts");
    let unfinished = services.store.read().unfinished_runs().await?;
    garbage.retain(|checkout| {
        unfinished
            .iter()
            .all(|run| checkout.path().file_stem() != Some(run.entity.id.to_string().as_ref()))
    });
    let is_stale = |mirror: &std::fs::DirEntry| {
        let changed = [mirror.path().join("objects/pack"), mirror.path()]
            .iter()
            .find_map(|path| path.metadata().ok()?.modified().ok());
        changed.is_some_and(|changed| Timestamp::from(changed) < ago(Period::seconds(30 * DAY)))
    };
    garbage.extend(
        entries("mirrors").into_iter().filter(|mirror| unfinished.is_empty() && is_stale(mirror)),
    );
    for entry in garbage {
        // A run that has just ended may be removing its own.
        tokio::fs::remove_dir_all(entry.path()).await.ok();
    }
    Ok(())
}

async fn prune_cache(services: &Services, keep: Period) -> Result<()> {
    let (mut db, node) = (services.store.read(), &services.node.name);
    let (known, nodes) = (db.cache_entries(node).await?, db.all::<Node>().await?);
    let (mut runs, mut traces) = (Vec::new(), Vec::new());
    for run in db.runs_with_journal_entry(Trace::NAME).await? {
        let is_for_another = |trace: &Trace| {
            trace.node != *node && nodes.iter().any(|other| other.name == trace.node)
        };
        if let Some(trace) = db.journal_entry(run).await?.filter(|trace| !is_for_another(trace)) {
            runs.push(run);
            traces.push(trace);
        }
    }
    if runs.is_empty() && known.is_empty() {
        return Ok(());
    }
    let left = builder::prune_cache(
        &services.connections.builder().docker().await?,
        &known,
        &traces,
        ago(keep),
    )
    .await?;
    let mut tx = services.store.begin().await?;
    tx.set_cache_entries(node, &known, &left).await?;
    for run in runs {
        tx.delete_journal_entry(run, Trace::NAME).await?;
    }
    tx.commit().await
}
