//! `cutover secret`: sets, imports, removes and lists an app's secrets.

use std::io::IsTerminal;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use http::Method;

use super::client::{Call, Client};
use super::input;
use super::output::{print_warning, table};
use super::paging::AppListOptions;
use super::variables::{self, ImportAs, ImportOptions};
use crate::control::requests::SecretValue;
use crate::model::{Page, Secret, text};

#[derive(Subcommand)]
pub enum Command {
    /// Set a secret from standard input, without the final line ending. This overwrites any
    /// earlier value
    Set {
        #[command(flatten)]
        name: SecretName,
        /// Keep every byte of the input, including line endings and a byte-order mark
        #[arg(long)]
        raw: bool,
    },
    /// Delete a secret. Its value cannot be recovered
    Unset(SecretName),
    /// Set every variable in a .env or JSON file as a secret, overwriting any that has the same
    /// name
    Import {
        #[command(flatten)]
        options: ImportOptions,
        /// Give these secrets to branch and pull request checks, which never get production secrets
        #[arg(long)]
        checks: bool,
    },
    /// List the names of an app's secrets. Their values are never shown
    #[command(visible_alias = "ls")]
    List(AppListOptions),
}

#[derive(Args)]
pub struct SecretName {
    /// The app's name
    app: String,
    /// The secret's name
    key: String,
    /// A value given by mistake. It is accepted here because clap's error would print it.
    #[arg(hide = true)]
    value: Vec<String>,
    /// The secret is for branch and pull request checks, which never get production secrets
    #[arg(long)]
    checks: bool,
}

impl SecretName {
    fn call<'a>(&self, client: &'a Client, method: Method) -> Call<'a> {
        client
            .call(method, &["apps", &self.app, "secrets", &self.key])
            .query(&[("checks", self.checks)])
    }
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Set { name, raw } => {
            ensure!(
                name.value.is_empty() && !name.key.contains('='),
                "give the value on standard input, where other users cannot see it: \
                 cutover secret set {} NAME <file",
                name.app
            );
            let value = read_value(&name, raw)?;
            let next_step = how_to_apply(client, &name.app, name.checks).await?;
            let render = |secret: &Secret| format!("Set {}. {next_step}", secret.name);
            name.call(client, Method::PUT).body(&SecretValue { value }).show(render).await?;
            variables::warn_about_names([&name.key]);
        }
        Command::Unset(name) => {
            let next_step = how_to_apply(client, &name.app, name.checks).await?;
            let render = |secret: &Secret| format!("Removed {}. {next_step}", secret.name);
            name.call(client, Method::DELETE).show(render).await?;
        }
        Command::Import { options, checks } => {
            let values = options.read(ImportAs::Secrets)?;
            let next_step = how_to_apply(client, &options.app, checks).await?;
            let render = |page: &Page<Secret>| format!("Set {} secret(s). {next_step}", page.total);
            let call = client.call(Method::PATCH, &["apps", &options.app, "secrets"]);
            call.query(&[("checks", checks)]).body(&values).show(render).await?;
            variables::warn_about_names(values.keys());
        }
        Command::List(options) => options.show(client, "secrets", secret_table).await?,
    }
    Ok(())
}

fn secret_table(secrets: &[Secret]) -> String {
    let row = |secret: &Secret| {
        [secret.name.clone(), secret.kind.to_string(), secret.entity.updated_at.ago()]
    };
    table(["NAME", "FOR", "SET"], secrets.iter().map(row))
}

async fn how_to_apply(client: &Client, app: &str, for_checks: bool) -> Result<String> {
    if for_checks {
        return Ok("The change takes effect with the next check.".into());
    }
    variables::how_to_apply(client, app).await
}

/// Prompts for the value in a terminal, and otherwise reads all of standard input.
fn read_value(SecretName { app, key, .. }: &SecretName, raw: bool) -> Result<String> {
    let value = if std::io::stdin().is_terminal() {
        let terminal = console::Term::stderr();
        terminal.write_str(&format!("Value of {key} (not shown): "))?;
        terminal.read_secure_line()?
    } else {
        let bytes = input::read_bytes(Path::new("-"))?;
        let value = if raw { String::from_utf8(bytes).ok() } else { normalize_text(&bytes) };
        value
            .context("the value is not UTF-8 text: save it as UTF-8, or encode it with `base64`")?
    };
    ensure!(
        !value.is_empty(),
        "the secret's value is empty. To set an empty variable: cutover env set {app} {key}="
    );
    if !raw && value.trim() != value && !value.trim().contains('\n') {
        print_warning("the value starts or ends with a space or an empty line, which is kept");
    }
    Ok(value)
}

/// Decodes a file, and removes what an editor adds: a byte-order mark, CRLF line endings and the
/// final line ending. Mixed line endings are part of the value, and are kept.
fn normalize_text(bytes: &[u8]) -> Option<String> {
    let mut value = text::decode_exactly(bytes).ok()?;
    if value.matches("\r\n").count() == value.matches('\n').count() {
        value = value.replace("\r\n", "\n");
    }
    Some(value.strip_suffix("\r\n").or(value.strip_suffix('\n')).unwrap_or(&value).into())
}

#[cfg(test)]
mod tests {
    use super::normalize_text;

    #[test]
    fn a_value_loses_only_what_an_editor_adds() {
        let utf16: Vec<_> =
            "\u{feff}é\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in ["é\nb".as_bytes(), "\u{feff}é\nb\n".as_bytes(), "é\r\nb".as_bytes(), &utf16]
        {
            assert_eq!(normalize_text(saved).unwrap(), "é\nb");
        }
        assert_eq!(normalize_text(b"a\r\nb\rc\n\n").unwrap(), "a\r\nb\rc\n");
        assert_eq!(normalize_text(b"caf\xe9"), None);
    }
}
