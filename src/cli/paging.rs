//! The options of the commands that list things, and the printing of one page of a list.

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::{Call, Client};
use crate::model::Page;

#[derive(Args, Serialize)]
pub struct PageOptions {
    /// How many items to list, newest first [default: 50]
    #[arg(long)]
    limit: Option<u32>,
    /// Continue an earlier list, from the cursor that it printed
    #[arg(long)]
    cursor: Option<String>,
}

impl PageOptions {
    /// Fetches one page and prints it as a table. `plural` names the items, for an empty list.
    pub async fn show<T: DeserializeOwned>(
        &self,
        call: Call<'_>,
        plural: &str,
        table: impl FnOnce(&[T]) -> String,
    ) -> Result<()> {
        let render = |page: &Page<T>| match (&page.items[..], &page.next_cursor) {
            ([], _) => format!("No {plural} yet."),
            (items, None) => table(items),
            (items, Some(cursor)) => format!(
                "{}\nShowing {} of {}. For more: --cursor {cursor}",
                table(items),
                items.len(),
                page.total
            ),
        };
        call.query(self).show(render).await?;
        Ok(())
    }
}

/// The options of a command that lists something of one app, such as its runs.
#[derive(Args)]
pub struct AppListOptions {
    /// The app's name
    pub app: String,
    #[command(flatten)]
    page: PageOptions,
}

impl AppListOptions {
    /// Fetches one page of `apps/APP/{resource}` and prints it as a table.
    pub async fn show<T: DeserializeOwned>(
        &self,
        client: &Client,
        resource: &str,
        table: impl FnOnce(&[T]) -> String,
    ) -> Result<()> {
        self.page.show(client.get(&["apps", &self.app, resource]), resource, table).await
    }
}
