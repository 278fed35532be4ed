//! A custom build of Cutover, with an extension that adds a migration, a stage, a strategy, a
//! health check, a worker and a command. An app uses them from its `.cutover.yml`:
//!
//! ```yaml
//! service: {strategy: workers-first, health: {kind: ready-file}}
//! stages:
//!   log: {uses: logbook, with: {note: all aboard}, before: upload}
//! ```

use std::process::ExitCode;
use std::time::Duration;

use cutover::{
    Answer, Change, Command, Cutover, Database, Extension, Fault, HealthCheck, Invocation,
    Migration, Outcome, Probe, Registry, Result, Stage, StageContext, Strategy, Wave, Worker,
    WorkerContext, async_trait,
};

fn main() -> ExitCode {
    Cutover::new()
        .name("shipyard")
        .version("1.2.3")
        .description("Cutover, with a logbook")
        .extension(Logbook)
        .main()
}

/// Keeps a note of each deploy in a table of its own.
struct Logbook;

#[async_trait]
impl Extension for Logbook {
    fn name(&self) -> &'static str {
        "logbook"
    }

    fn register(&self, registry: &mut Registry) {
        registry.migration(Migration {
            version: 1,
            name: "entries",
            up: "CREATE TABLE logbook (run TEXT PRIMARY KEY, note TEXT NOT NULL)",
            down: "DROP TABLE logbook",
        });
        registry.stage("logbook", WriteEntry);
        registry.strategy("workers-first", WorkersFirst);
        registry.health_check("ready-file", ReadyFile);
        registry.worker(Trim);
        registry.command(ListEntries);
    }

    async fn health(&self, database: Database) -> Result<()> {
        database.query("SELECT run FROM logbook LIMIT 1", &[]).await?;
        Ok(())
    }
}

/// A stage that writes its `note` option to the logbook.
struct WriteEntry;

#[async_trait]
impl Stage for WriteEntry {
    async fn run(&self, context: &StageContext) -> Result<Outcome> {
        let note = context.option("note").ok_or(Fault("it needs `with: {note: …}`".into()))?;
        if context.is_check() || context.checkout().join(".no-logbook").exists() {
            return Ok(Outcome::Skipped("this is not for the logbook".into()));
        }
        // After a crash the stage is run again, and must not write a second entry.
        let sql = "INSERT INTO logbook VALUES ($1, $2) ON CONFLICT DO NOTHING";
        context
            .database()
            .query(sql, &[&context.run_id(), &format!("{}: {note}", context.app_name())])
            .await?;
        context.say(format!("noted {}", context.commit().unwrap_or_default()));
        Ok(Outcome::Done)
    }

    /// Deletes the entry of a run that does not succeed.
    async fn undo(&self, context: &StageContext) -> Result<()> {
        let sql = "DELETE FROM logbook WHERE run = $1";
        context.database().query(sql, &[&context.run_id()]).await?;
        Ok(())
    }
}

/// A strategy that replaces the app's workers, and only then the web instances.
struct WorkersFirst;

impl Strategy for WorkersFirst {
    fn plan(&self, change: &Change) -> Vec<Wave> {
        let (old_web, old_workers): (Vec<_>, Vec<_>) =
            change.live.iter().cloned().partition(|seat| seat.is_web());
        let (web, workers): (Vec<_>, Vec<_>) =
            change.wanted.iter().cloned().partition(|seat| seat.is_web());
        vec![Wave::new(&workers, &old_web, &old_workers), Wave::new(&web, &web, &old_web)]
    }
}

/// A health check that passes once the app has created `/app/ready`.
struct ReadyFile;

#[async_trait]
impl HealthCheck for ReadyFile {
    async fn check(&self, probe: &Probe<'_>) -> Result<Answer> {
        Ok(match probe.exec("test -e /app/ready").await? {
            (0, _) => Answer::Passed("/app/ready is there".into()),
            _ => Answer::Failed("/app/ready is missing".into()),
        })
    }
}

/// A background worker that deletes all but the last thousand entries.
struct Trim;

#[async_trait]
impl Worker for Trim {
    fn name(&self) -> &'static str {
        "trim"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(3600)
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        let sql = "DELETE FROM logbook WHERE run NOT IN \
                   (SELECT run FROM logbook ORDER BY run DESC LIMIT 1000)";
        context.database().query(sql, &[]).await?;
        Ok(())
    }
}

/// The command `shipyard logbook [WORD]`.
struct ListEntries;

#[async_trait]
impl Command for ListEntries {
    fn name(&self) -> &'static str {
        "logbook"
    }

    fn about(&self) -> &'static str {
        "Print the logbook, or the entries that contain a word"
    }

    async fn run(&self, invocation: Invocation) -> Result<()> {
        let word = invocation.arguments().first().map_or("", String::as_str);
        let sql = "SELECT note FROM logbook WHERE note LIKE '%' || $1 || '%' ORDER BY run";
        for entry in invocation.database().await?.query(sql, &[word]).await? {
            println!("{}", entry["note"].as_str().unwrap_or_default());
        }
        Ok(())
    }
}
