//! Prints the results of `cutover health` and `cutover server check`.

use std::process::ExitCode;

use anyhow::Result;

use super::client::Call;
use crate::control::views::{Diagnosis, Finding};

/// Sends `call`, and prints each finding under `heading`. The exit code is 1 if any check failed.
pub async fn show(heading: &str, call: Call<'_>) -> Result<ExitCode> {
    let diagnosis = call.show(|diagnosis| render(heading, diagnosis)).await?;
    Ok(if diagnosis.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn render(heading: &str, Diagnosis { findings, .. }: &Diagnosis) -> String {
    let width = findings.iter().map(|finding| finding.subject.len()).max().unwrap_or(0);
    let mut text = heading.to_owned();
    for Finding { subject, ok, detail } in findings {
        let result = if *ok { "ok" } else { "FAIL" };
        text += &format!("\n  {result:<4}  {subject:<width$}  {detail}");
    }
    text
}
